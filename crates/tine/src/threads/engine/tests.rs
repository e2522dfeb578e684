//! The order in which the engine takes things in, forced by hand. Its loop would leave that to chance.

use tine_feed::{AuthorKey, Batch, NodeKey};
use tine_net::WallClock;
use tine_proto::Have;
use tine_store::{AppendTerms, AuthorOp, OwnFeedSettings, Store};
use tine_sync::{Quotas, Role};
use tokio::sync::watch;

use super::*;

const SESSION: SessionId = SessionId(1);

/// An append is acknowledged, and its news is still in the inbox when `deliver` has a peer's poll taken in.
/// Gives the length that the peer has been told by the time of the answer.
fn length_told_before_the_answer(deliver: fn(&mut Engine, &mpsc::Sender<Arrival>, Arrival)) -> u64 {
    let (mut store, key) = (Store::in_memory().unwrap(), Arc::new(AuthorKey::generate().unwrap()));
    let feed = key.id();
    store.commit(vec![Change::new(feed, AuthorOp::Own(OwnFeedSettings::default()))]).unwrap();
    let ((to_control, control), (to_inbox, inbox)) = (mpsc::channel(8), mpsc::channel(8));
    let network = EngineEnds {
        control,
        bulk: mpsc::channel(1).1,
        gossip: mpsc::channel(1).1,
        news: mpsc::channel(1).1,
        drained: Arc::default(),
        to_network: mpsc::channel(1).0,
        shards: watch::Sender::default(),
    };
    let config =
        Config { role: Role::Follower, cosigner: None, quotas: Quotas::default(), awake_feeds: 8, seed: 0 };
    let (hub, reader) = (Arc::new(Hub::new(WallClock::default())), store.reader().clone());
    let background = ToBackground { joins: mpsc::channel(1).0, hosting: mpsc::channel(1).0 };
    let mut engine = Engine::new(config, reader, hub, mpsc::channel(1).0, network, background, inbox);
    engine.handle(Input::Opened {
        session: SESSION,
        peer: NodeKey::generate().unwrap().id(),
        dialled: false,
    });
    let have = Have {
        feed,
        head: None,
        held: Default::default(),
        ask: true,
        wants_entries: false,
        growth: None,
        fork: None,
        cosignatures: Vec::new(),
        witnesses: Vec::new(),
        branches: Vec::new(),
        identity_mark: None,
        hosts_serial: 0,
    };
    engine.handle(Input::Message(SESSION, Message::Have(Box::new(have))));
    while engine.replicator.next_message(SESSION, Lane::Control).is_some() {}

    let append = AuthorOp::Append {
        key,
        batch: Batch::from_entries(["news"]).unwrap(),
        terms: AppendTerms::default(),
    };
    let updates = store.commit(vec![Change::new(feed, append)]).unwrap().updates;
    assert!(to_inbox.try_send(ToEngine::Input(Input::Stored(updates))).is_ok());
    deliver(&mut engine, &to_control, Arrival::Message(SESSION, Message::Request(0, Request::Ping)));

    let mut length = 0;
    loop {
        match engine.replicator.next_message(SESSION, Lane::Control).expect("an answer to the poll") {
            Message::Have(have) => length = have.head.map_or(0, |head| head.checkpoint.length),
            Message::Reply(..) => return length,
            _ => {}
        }
    }
}

#[tokio::test]
async fn a_poll_that_wakes_the_engine_comes_after_the_writers_news() {
    assert_eq!(length_told_before_the_answer(|engine, _, poll| engine.on_control(poll)), 1);
}

#[tokio::test]
async fn so_does_a_poll_that_waits_behind_another_message() {
    let deliver = |engine: &mut Engine, control: &mpsc::Sender<Arrival>, poll| {
        assert!(control.try_send(poll).is_ok());
        engine.on_control(Arrival::Receiving(SESSION));
    };
    assert_eq!(length_told_before_the_answer(deliver), 1);
}

#[tokio::test]
async fn so_does_a_poll_that_is_taken_in_before_one_of_our_own() {
    let deliver = |engine: &mut Engine, control: &mpsc::Sender<Arrival>, poll| {
        assert!(control.try_send(poll).is_ok());
        engine.waiting_polls.push(oneshot::channel().0);
        engine.begin_waiting_polls();
    };
    assert_eq!(length_told_before_the_answer(deliver), 1);
}

#[tokio::test]
async fn so_does_a_poll_that_is_taken_in_for_the_sake_of_a_bulk_message() {
    let deliver = |engine: &mut Engine, control: &mpsc::Sender<Arrival>, poll| {
        assert!(control.try_send(poll).is_ok());
        engine.on_bulk(Arrival::Message(SessionId(2), Message::EndWatch));
    };
    assert_eq!(length_told_before_the_answer(deliver), 1);
}
