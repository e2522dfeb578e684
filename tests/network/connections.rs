//! The limits on connections and streams.

use std::{
    future::poll_fn,
    io::{ErrorKind, Read},
    net::TcpStream,
    process::Command,
    time::Duration,
};

use futures::{AsyncWriteExt, FutureExt};
use libp2p::{
    Transport,
    core::{
        Endpoint,
        muxing::{StreamMuxerBox, StreamMuxerExt},
        transport::{DialOpts, PortUse},
        upgrade::Version,
    },
    identity::Keypair,
    noise, tcp, yamux,
};
use tokio::{task::JoinHandle, time::timeout};

use crate::harness::*;

/// Sooner than the ten seconds after which an idle connection is closed anyway.
const AT_ONCE: Duration = Duration::from_secs(8);

fn idle_sockets(address: &str, count: usize) -> Vec<TcpStream> {
    let sockets: Vec<TcpStream> = (0..count).map(|_| TcpStream::connect(address).unwrap()).collect();
    sockets.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
    sockets
}

fn is_open(mut socket: &TcpStream) -> bool {
    socket.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// The start of a negotiation, and no protocol.
const MUMBLE: &[u8] = b"\x13";

async fn shake_hands(daemon: &Daemon, key: &Keypair) -> StreamMuxerBox {
    let mut transport = tcp::tokio::Transport::default()
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(key).unwrap())
        .multiplex(yamux::Config::default())
        .boxed();
    let options = DialOpts { role: Endpoint::Dialer, port_use: PortUse::New };
    transport.dial(daemon.address.parse().unwrap(), options).unwrap().await.unwrap().1
}

/// Shakes hands, and opens streams on which it says one thing. The task ends when the connection does.
async fn hold(daemon: &Daemon, key: &Keypair, streams: usize, words: &'static [u8]) -> JoinHandle<()> {
    let mut muxer = shake_hands(daemon, key).await;
    tokio::spawn(async move {
        let mut open = Vec::new();
        while open.len() < streams {
            let Ok(mut stream) = poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await else { return };
            _ = stream.write(words).now_or_never();
            open.push(stream);
        }
        while let Ok(stream) = poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await {
            open.push(stream);
        }
    })
}

async fn assert_kept(connections: &[JoinHandle<()>], count: usize) {
    let kept = || connections.iter().filter(|task| !task.is_finished()).count();
    let mut ticks = tokio::time::interval(Duration::from_millis(20));
    let closing = async {
        while kept() > count {
            ticks.tick().await;
        }
    };
    _ = timeout(AT_ONCE, closing).await;
    assert_eq!(kept(), count);
}

#[test]
fn connections_that_never_shake_hands_are_limited() {
    let (daemon, peer) = (Daemon::new(), Daemon::new());
    let idle = idle_sockets(&format!("127.0.0.1:{}", daemon.address.split('/').nth(4).unwrap()), 100);
    eventually("all but 32 closed", || idle.iter().filter(|socket| is_open(socket)).count() == 32);
    eventually("the rest timed out", || !idle.iter().any(is_open));
    peer.connect(&daemon);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_peer_gets_eight_connections_and_all_together_thirty_two_beyond_the_sessions() {
    let (daemon, key) = (Daemon::with(&["--listen", TCP, "--max-peers", "1"]), Keypair::generate_ed25519());
    let mut connections = Vec::new();
    for _ in 0..12 {
        connections.push(hold(&daemon, &key, 0, MUMBLE).await);
    }
    assert_kept(&connections, 8).await;
    for _ in 0..30 {
        connections.push(hold(&daemon, &Keypair::generate_ed25519(), 0, MUMBLE).await);
    }
    assert_kept(&connections, 1 + 32).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_with_too_many_streams_is_closed() {
    let (daemon, key) = (Daemon::new(), Keypair::generate_ed25519());
    let connections = [hold(&daemon, &key, 100, MUMBLE).await, hold(&daemon, &key, 129, MUMBLE).await];
    assert_kept(&connections, 1).await;
    assert!(connections[1].is_finished());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_that_opens_only_one_stream_of_a_session_is_closed() {
    let (daemon, key) = (Daemon::new(), Keypair::generate_ed25519());
    let connection = hold(&daemon, &key, 1, b"\x13/multistream/1.0.0\n\x10/tine/control/1\n").await;
    timeout(DEADLINE, connection).await.expect("it was kept open").unwrap();
}

#[test]
fn idle_clients_of_the_metrics_address_are_served_in_turns_and_cut_off() {
    let daemon = Daemon::with(&["--listen", TCP, "--metrics", "127.0.0.1:0"]);
    let log = daemon.log();
    let address = log.lines().find_map(|line| line.split_once("serving metrics on ")).unwrap().1;
    let idle = idle_sockets(address, 20);
    eventually("the first 16 cut off", || idle.iter().filter(|socket| is_open(socket)).count() == 4);
    let url = format!("http://{address}/health");
    assert_has(&success(finish(Command::new("curl").args(["-sS", "--noproxy", "*", &url]), b"")), "true");
}

/// A protobuf field that holds bytes, or with no `number` a gossipsub frame.
fn delimited(number: Option<u8>, bytes: &[u8]) -> Vec<u8> {
    let mut field: Vec<u8> = number.map(|number| number << 3 | 2).into_iter().collect();
    prost::encoding::encode_varint(bytes.len() as u64, &mut field);
    [field, bytes.into()].concat()
}

#[tokio::test(flavor = "multi_thread")]
async fn gossip_goes_on_after_as_many_ids_as_the_first_release_offers_at_once() {
    let (daemon, topic) = (Daemon::new(), b"tine/1/0");
    let ids = (0..5000_u128).flat_map(|id| delimited(Some(2), &id.to_be_bytes()));
    let offer: Vec<u8> = delimited(Some(1), topic).into_iter().chain(ids).collect();
    let frame = delimited(Some(3), &delimited(Some(1), &offer));
    let words = [b"\x13/multistream/1.0.0\n\x0f/tine/gossip/1\n".into(), delimited(None, &frame)];

    let mut muxer = shake_hands(&daemon, &Keypair::generate_ed25519()).await;
    let mut stream = poll_fn(|cx| muxer.poll_outbound_unpin(cx)).await.unwrap();
    tokio::spawn(async move {
        // Gossipsub gives up a peer that resets its streams.
        let mut kept_open = Vec::new();
        while let Ok(inbound) = poll_fn(|cx| muxer.poll_inbound_unpin(cx)).await {
            kept_open.push(inbound);
        }
    });
    stream.write_all(&words.concat()).await.unwrap();
    // Sent again and again, since a daemon that has just started may not have subscribed yet.
    let mut junk = vec![0xff];
    eventually("the junk behind the ids to be judged", || {
        junk.push(0xff);
        let message = [delimited(Some(2), &junk), delimited(Some(4), topic)].concat();
        let frame = delimited(None, &delimited(Some(2), &message));
        futures::executor::block_on(async { stream.write_all(&frame).await.and(stream.flush().await) })
            .unwrap();
        metric(&daemon, "tine_rejected_messages_total") >= 1.0
    });
}
