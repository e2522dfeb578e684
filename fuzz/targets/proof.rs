//! Proof files.
#![no_main]

use tine::Proof;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(proof) = Proof::from_json(text) {
        assert_eq!(Proof::from_json(&proof.to_json()).ok(), Some(proof));
    }
});
