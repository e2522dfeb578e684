//! libp2p's errors, in words for people.

use libp2p::swarm::DialError;

/// The last line of the innermost cause that says anything, since libp2p wraps the useful cause in many layers. Its
/// time-outs are reworded.
pub(crate) fn innermost(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let message =
        chain.map(ToString::to_string).filter(|message| !message.is_empty()).last().unwrap_or_default();
    match message.lines().last().unwrap_or_default().trim_start_matches([' ', '-']) {
        "Timeout has been reached" | "Handshake with the remote timed out." => "no answer in time".into(),
        other => other.into(),
    }
}

pub(crate) fn dial_failure(error: &DialError) -> String {
    match error {
        DialError::LocalPeerId { .. } => {
            "that is this node itself, or one that has a copy of its node.key".into()
        }
        DialError::WrongPeerId { obtained, .. } => format!("another peer, {obtained}, answers there"),
        DialError::Transport(errors) => {
            errors.first().map_or_else(|| error.to_string(), |(_, error)| innermost(error))
        }
        other => innermost(other),
    }
}
