//! Turning redb's panics into errors. It panics on a page that was altered behind its back.

use std::{
    cell::{Cell, RefCell},
    io,
    panic::{self, AssertUnwindSafe},
    sync::{Once, mpsc},
    thread,
};

use crate::StoreError;

fn unreadable_page() -> StoreError {
    StoreError::Damaged("a page is unreadable".into())
}

/// Runs `work`, and turns a panic into an error. That is enough for reads, whose destructors do not look at pages.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    let was_catching = IS_CATCHING.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    outcome.unwrap_or_else(|_| Err(unreadable_page()))
}

thread_local! {
    /// Whether the next panic on this thread will be caught. One that comes during another is not.
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
    /// Set on a [`WriteThread`] while it runs a job.
    static RUNNING: RefCell<Option<Running>> = const { RefCell::new(None) };
}

/// The thread on which a database is written. It ends when the last handle is dropped.
///
/// The destructors of a write may read the damaged page and panic again, and Rust aborts the process on a panic during
/// another. So a second panic parks this thread for good. It then stays inside the panic hook, which therefore cannot
/// be replaced afterwards.
///
/// One thread serves all writes, since glibc would keep redb's cache once for each thread that has filled it.
#[derive(Clone)]
pub(crate) struct WriteThread(mpsc::Sender<Job>);

struct Job {
    work: Box<dyn FnOnce() + Send>,
    /// Dropping this sender tells the caller to stop waiting.
    caller: mpsc::Sender<()>,
}

/// All that a thread must drop before it is parked, so that nobody waits for it.
struct Running {
    has_panicked: bool,
    _caller: mpsc::Sender<()>,
    jobs: mpsc::Receiver<Job>,
}

impl WriteThread {
    pub(crate) fn start() -> io::Result<Self> {
        set_panic_hook();
        let (sender, mut jobs) = mpsc::channel();
        thread::Builder::new().name("tine-redb".into()).spawn(move || {
            while let Ok(Job { work, caller }) = jobs.recv() {
                RUNNING.set(Some(Running { has_panicked: false, _caller: caller, jobs }));
                work();
                let Some(running) = RUNNING.take() else { return };
                jobs = running.jobs;
            }
        })?;
        Ok(Self(sender))
    }

    /// As [`catch_panic`], but on this thread.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (caller, has_ended) = mpsc::channel();
        let (report, result) = mpsc::channel();
        _ = self.0.send(Job { work: Box::new(move || _ = report.send(catch_panic(work))), caller });
        // Nothing is ever sent. This returns when the job is done, or the thread has been parked and has left no result.
        _ = has_ended.recv();
        result.try_recv().unwrap_or_else(|_| Err(unreadable_page()))
    }
}

fn set_panic_hook() {
    static HOOK: Once = Once::new();
    // A hook cannot be set by a thread that is unwinding. Where panics abort, none can be caught, so none is hidden.
    if cfg!(panic = "unwind") && !thread::panicking() {
        HOOK.call_once(|| {
            let earlier_hook = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                // A panic of redb that becomes an error is not logged, since each read would repeat it.
                let is_from_redb = panic.location().is_some_and(|location| location.file().contains("redb"));
                let is_on_write_thread = RUNNING.try_with(|running| running.borrow().is_some()) == Ok(true);
                let will_be_caught = IS_CATCHING.replace(false) || is_on_write_thread;
                if !(will_be_caught && is_from_redb) {
                    earlier_hook(panic);
                }
                park_on_second_panic();
            }));
        });
    }
}

/// Runs in the panic hook. At the second panic of a job, it releases the waiting caller and never returns, so that the
/// process is not aborted.
fn park_on_second_panic() {
    let is_second_panic = RUNNING.try_with(|running| {
        running
            .borrow_mut()
            .as_mut()
            .is_some_and(|running| std::mem::replace(&mut running.has_panicked, true))
    });
    if is_second_panic == Ok(true) {
        RUNNING.set(None);
        loop {
            thread::park();
        }
    }
}
