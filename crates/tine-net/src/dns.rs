//! A transport that turns the names in addresses into IP addresses, by the system's own resolver.
//!
//! libp2p's DNS transport panics on an answer with no usable record. It reads the system's settings only once,
//! although a phone changes networks, and cannot read them on Android without the app's help.

use std::{
    io,
    net::IpAddr,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, select_ok},
};
use libp2p::{
    Multiaddr, Transport,
    core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent},
    multiaddr::Protocol,
};

/// How many of a name's addresses are tried.
const MAX_IPS: usize = 8;
/// Each IP address is dialled this long before the next (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

pub(crate) type LookUp = fn(String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>>;

pub(crate) fn system_lookup(name: String) -> BoxFuture<'static, io::Result<Vec<IpAddr>>> {
    async { Ok(tokio::net::lookup_host((name, 0)).await?.map(|socket| socket.ip()).collect()) }.boxed()
}

pub(crate) struct Resolving<O> {
    /// Shared with the dials that wait for their lookups.
    inner: Arc<Mutex<Boxed<O>>>,
    look_up: LookUp,
}

impl<O> Resolving<O> {
    pub(crate) fn new(inner: Boxed<O>, look_up: LookUp) -> Self {
        Self { inner: Arc::new(Mutex::new(inner)), look_up }
    }
}

fn lock<O>(inner: &Mutex<Boxed<O>>) -> MutexGuard<'_, Boxed<O>> {
    inner.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<O: Send + 'static> Transport for Resolving<O> {
    type Output = O;
    type Error = io::Error;
    type ListenerUpgrade = <Boxed<O> as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, io::Result<O>>;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        lock(&self.inner).listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        lock(&self.inner).remove_listener(id)
    }

    /// Looks up the name in `address`, if it has one, and dials its IP addresses `HEAD_START` apart. The first
    /// connection to succeed wins.
    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let (name, is_usable): (_, fn(&IpAddr) -> bool) = match address.iter().next() {
            Some(Protocol::Dns(name)) => (name.into_owned(), |_| true),
            Some(Protocol::Dns4(name)) => (name.into_owned(), IpAddr::is_ipv4),
            Some(Protocol::Dns6(name)) => (name.into_owned(), IpAddr::is_ipv6),
            _ => return lock(&self.inner).dial(address, options),
        };
        let inner = self.inner.clone();
        let lookup = (self.look_up)(name);
        let dial = async move {
            let ips = lookup.await?.into_iter().filter(is_usable).take(MAX_IPS);
            let addresses = ips.filter_map(|ip| address.replace(0, |_| Some(ip.into())));
            let dials: Vec<_> = (0..)
                .zip(addresses)
                .map(|(place, address)| {
                    dial_after(HEAD_START * place, inner.clone(), address, options).boxed()
                })
                .collect();
            if dials.is_empty() {
                return Err(io::Error::other("that name has no IP address of the kind that is asked for"));
            }
            select_ok(dials).await.map(|(connection, _others)| connection)
        };
        Ok(dial.boxed())
    }

    fn poll(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut *lock(&self.inner)).poll(cx)
    }
}

async fn dial_after<O>(
    delay: Duration,
    inner: Arc<Mutex<Boxed<O>>>,
    address: Multiaddr,
    options: DialOpts,
) -> io::Result<O> {
    tokio::time::sleep(delay).await;
    let dial = lock(&inner).dial(address, options).map_err(io::Error::other)?;
    dial.await
}
