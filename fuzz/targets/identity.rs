//! Recovery words, root entries, rosters and stored invites.
#![no_main]

use std::sync::LazyLock;

use tine_feed::FeedId;
use tine_identity::{Carried, Invites, Roster, Secret, named_roster};

/// The identity of the test vectors.
static IDENTITY: LazyLock<FeedId> =
    LazyLock::new(|| Secret::from_entropy(std::array::from_fn(|at| at as u8)).identity());

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(secret) = Secret::from_words(&String::from_utf8_lossy(data)) {
        assert_eq!(Secret::from_words(&secret.words()).map(|it| it.identity()), Ok(secret.identity()));
    }
    _ = (named_roster(*IDENTITY, 0, data), Invites::decode(data));
    // Without the signatures too, so that the fuzzer gets past them.
    let entry = bytes::Bytes::copy_from_slice(data);
    if let Ok(roster) = Roster::verify(*IDENTITY, &entry, |_| true) {
        let again = roster.encode().expect("it was no larger").into();
        assert_eq!(Roster::verify(*IDENTITY, &again, |_| true), Ok(roster));
        _ = Carried::over(*IDENTITY, [entry]);
    }
});
