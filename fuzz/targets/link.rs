//! All that people paste: links, invites, addresses and ids.
#![no_main]

use tine::{Address, FeedId, HostInvite, Invite, Link, PeerId};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let text = String::from_utf8_lossy(data);
    _ = (text.parse::<FeedId>(), text.parse::<PeerId>());
    if let Ok(address) = text.parse::<Address>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    // With a right checksum too, so that the fuzzer gets past it.
    let summed = data_encoding::BASE32_DNSSEC.encode(&[data, &blake3::hash(data).as_bytes()[..4]].concat());
    for link in [text.parse::<Link>(), format!("tine1{summed}").parse()].into_iter().flatten() {
        assert_eq!(link.to_string().parse(), Ok(link));
    }
    for invite in [text.parse::<Invite>(), format!("tineinvite1{summed}").parse()].into_iter().flatten() {
        assert_eq!(invite.to_string().parse(), Ok(invite));
    }
    for invite in [text.parse::<HostInvite>(), format!("tinehost1{summed}").parse()].into_iter().flatten() {
        assert_eq!(invite.to_string().parse(), Ok(invite));
    }
});
