//! What lets whole nodes run on one thread, with a simulated network, disk and clock. It is for tine's own
//! tests, and is no public API.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::pin,
    sync::mpsc,
    task::{Context, Poll, Waker},
    thread,
};

pub use tine_net::{Internet, WallClock};
pub use tine_store::Disk;

use crate::Error;

thread_local! {
    static INTERNET: RefCell<Option<Internet>> = const { RefCell::new(None) };
    /// Set on a thread that works in lockstep with the simulation.
    static BATON: RefCell<Option<Baton>> = const { RefCell::new(None) };
}

/// What a simulated node runs on.
#[derive(Clone, Debug)]
pub struct Machine {
    /// Its place in the [`Internet`].
    pub number: usize,
    /// The disk under its home.
    pub disk: Disk,
    /// Its time of day.
    pub clock: WallClock,
}

/// This thread's network. From the first call on, the nodes that this thread starts run as tasks of its `LocalSet`.
pub fn internet() -> Internet {
    INTERNET.with_borrow_mut(|internet| internet.get_or_insert_default().clone())
}

pub(crate) fn is_running() -> bool {
    INTERNET.with_borrow(Option::is_some)
}

/// A worker's side of the turns that it takes with the simulation.
struct Baton {
    /// Gives the worker a turn, with the waker that asks for the next.
    turns: mpsc::Receiver<Waker>,
    is_waiting: mpsc::Sender<()>,
    waker: Waker,
}

/// Runs `work` on a thread of its own, but never at the same time as the simulation, so that a seed replays.
pub(crate) async fn in_lockstep<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let ((give_turn, turns), (is_waiting, has_paused)) = (mpsc::channel(), mpsc::channel());
    let worker = thread::spawn(move || {
        let waker = turns.recv().map_err(|_| Error::Stopped)?;
        BATON.set(Some(Baton { turns, is_waiting, waker }));
        let outcome = work();
        BATON.set(None);
        outcome
    });
    poll_fn(move |cx| {
        _ = give_turn.send(cx.waker().clone());
        // The channel closes when the work is done.
        if has_paused.recv().is_ok() { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
    worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// On a worker of [`in_lockstep`], lets the simulation run whenever `future` has to wait.
pub(crate) async fn handing_back<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    while let Some(mut baton) = BATON.take() {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&baton.waker)) {
            BATON.set(Some(baton));
            return output;
        }
        _ = baton.is_waiting.send(());
        // Without another turn, the caller has gone, and the work ends by itself.
        if let Ok(waker) = baton.turns.recv() {
            baton.waker = waker;
            BATON.set(Some(baton));
        }
    }
    future.await
}

/// As [`Node::move_home`](crate::Node::move_home), on a disk that may fail at any write.
pub fn move_home(old: &std::path::Path, new: &std::path::Path, disk: &Disk) -> Result<(), crate::Error> {
    crate::home::move_home(old, new, disk)
}
