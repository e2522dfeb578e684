//! What hosts and their clients say to each other. Each input is tried as a request, a reply and a list of hosts.
#![no_main]

use prost::Message as _;
use tine_proto::{HostList, HostReply, Lane, Message, Proto, pb};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Ok(request) = pb::HostRequest::decode(data) {
        let request = pb::Request { kind: Some(pb::request::Kind::Host(request)), ..Default::default() };
        let frame = pb::Frame { kind: Some(pb::frame::Kind::Request(request)) };
        if let Ok(Some(message)) = Message::decode(Lane::Control, frame.encode_to_vec().into()) {
            let mut again = Vec::new();
            message.write_frame(&mut again);
            assert_eq!(Message::decode(Lane::Control, again.split_off(4).into()), Ok(Some(message)));
        }
    }
    if let Ok(Ok(reply)) = pb::HostReply::decode(data).map(HostReply::from_proto) {
        assert_eq!(HostReply::from_proto(reply.to_proto()), Ok(reply));
    }
    if let Ok(Ok(list)) = pb::HostList::decode(data).map(HostList::from_proto) {
        _ = list.verify();
        assert_eq!(HostList::from_proto(list.to_proto()), Ok(list));
    }
});
