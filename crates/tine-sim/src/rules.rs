//! The promises that the checks hold nodes to.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// What is held can be read, in one order.
    Order,
    /// Whoever is shut out reads nothing more and is not heard, and nobody else is shut out.
    ShutOut,
    /// Nothing is signed unasked where that could fork.
    Unasked,
    /// What is acknowledged through an identity or a group is the identity's.
    Acknowledged,
    /// A claim rests on the thing claimed, and nothing waits for what cannot come.
    Claims,
    /// Managing loses nobody's words.
    Managing,
    /// News of a longer head is acted on, and a light node dials for a write or a live read.
    News,
    /// A call that fails changes nothing, and secrets and invites stay as they were left.
    Failures,
    /// A sparse node proves every fork that a witness would.
    Forks,
    /// A light node is quiet on mobile links.
    Quiet,
}

impl Rule {
    pub const ALL: [Self; 10] = [
        Self::Order,
        Self::ShutOut,
        Self::Unasked,
        Self::Acknowledged,
        Self::Claims,
        Self::Managing,
        Self::News,
        Self::Failures,
        Self::Forks,
        Self::Quiet,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|rule| format!("{rule:?}") == name)
    }
}

/// Ends the run if a promise is broken: `require!(world, Rule::Order, condition, "what went wrong")`.
macro_rules! require {
    ($world:expr, $rule:expr, $condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            $world.fail($rule, format_args!($($message)+));
        }
    };
}

pub(crate) use require;
