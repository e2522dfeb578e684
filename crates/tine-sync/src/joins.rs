//! Carrying requests to join an identity, and their answers. The driver decides on them.

use tine_feed::PeerId;
use tine_proto::{Join, JoinAnswer, Reply, Request};

use crate::{Action, JoinId, context::Context, session::Asker};

pub(crate) fn ask(cx: &mut Context, id: JoinId, peer: PeerId, join: Box<Join>) {
    match cx.sessions.values_mut().rfind(|session| session.peer == peer) {
        Some(session) => session.ask(Request::Join(join), Asker::Join(id), cx.now),
        None => cx.actions.push_back(Action::Joined(id, None)),
    }
}

/// The first release answers that it does not know the request.
pub(crate) fn receive(cx: &mut Context, id: JoinId, reply: Reply) {
    let answer = if let Reply::Joined(answer) = reply { answer } else { JoinAnswer::NotManager };
    cx.actions.push_back(Action::Joined(id, Some(answer)));
}
