//! The promises that the checks hold nodes to.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// What is held can be read, in one order.
    Order,
    /// Whoever is shut out reads nothing more and is not heard, and nobody else is shut out.
    ShutOut,
    /// A node signs nothing by itself where that could fork a feed.
    Unasked,
    /// An append that is acknowledged through an identity or a group counts as part of it.
    Acknowledged,
    /// Replicas, delivery ticks and proofs are real, cleared entries stay cleared, and no call waits for what cannot come.
    Claims,
    /// Changes to a roster lose nobody's messages.
    Managing,
    /// News of a longer head is acted on, and a light node dials for a write or a live read.
    News,
    /// A call that fails changes nothing, and secrets and invites stay as they were left.
    Failures,
    /// A sparse node proves every fork that a witness would. The account of a fork is true, and its advice works.
    Forks,
    /// A light node is quiet on mobile links.
    Quiet,
    /// An entry is fetched about once, and a steady load has a steady cost in bytes, commits and stored rows.
    Cost,
    /// Entries are dropped when they are too old and not before, and a jump of the clock empties no store.
    Time,
    /// Hosts hold what they confirm, keep to their quotas, and wake their clients. Losing one of two loses nothing.
    Hosts,
}

impl Rule {
    pub const ALL: [Self; 13] = [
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
        Self::Cost,
        Self::Time,
        Self::Hosts,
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
