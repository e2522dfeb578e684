//! Turning redb's panics into errors. It panics on a page that was altered behind its back.

use std::{
    cell::{Cell, RefCell},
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

/// The thread that [`catch_panic_on_thread`] has started.
struct WriteThread {
    has_panicked: bool,
    /// Dropping this sender tells the caller to stop waiting.
    caller: Option<mpsc::Sender<()>>,
}

thread_local! {
    /// Whether the next panic on this thread will be caught. One that comes during another is not.
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
    static WRITE_THREAD: RefCell<Option<WriteThread>> = const { RefCell::new(None) };
}

/// As [`catch_panic`], but for writes, whose destructors may read the damaged page and panic again.
///
/// Rust aborts the process on a panic during another. So `work` runs on a thread of its own, which a second panic parks
/// for good. That thread stays inside the panic hook, so the hook cannot be replaced afterwards.
pub(crate) fn catch_panic_on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    static HOOK: Once = Once::new();
    // A hook cannot be set by a thread that is unwinding. Where panics abort, none can be caught, so none is hidden.
    if cfg!(panic = "unwind") && !thread::panicking() {
        HOOK.call_once(|| {
            let earlier_hook = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                // A panic of redb that becomes an error is not logged, since each read would repeat it.
                let is_from_redb = panic.location().is_some_and(|location| location.file().contains("redb"));
                let is_on_write_thread =
                    WRITE_THREAD.try_with(|thread| thread.borrow().is_some()) == Ok(true);
                let will_be_caught = IS_CATCHING.replace(false) || is_on_write_thread;
                if !(will_be_caught && is_from_redb) {
                    earlier_hook(panic);
                }
                park_on_second_panic();
            }));
        });
    }
    let (caller, has_ended) = mpsc::channel::<()>();
    let (report, result) = mpsc::channel();
    thread::Builder::new().name("tine-redb".into()).spawn(move || {
        WRITE_THREAD.set(Some(WriteThread { has_panicked: false, caller: Some(caller) }));
        _ = report.send(catch_panic(work));
        WRITE_THREAD.set(None);
    })?;
    // Nothing is ever sent. This returns when the thread has finished, or has been parked and has left no result.
    _ = has_ended.recv();
    result.try_recv().unwrap_or_else(|_| Err(unreadable_page()))
}

/// Runs in the panic hook. At a write thread's second panic, it releases the waiting caller and never returns, so that
/// the process is not aborted.
fn park_on_second_panic() {
    let is_second_panic = WRITE_THREAD.try_with(|thread| {
        let mut thread = thread.borrow_mut();
        let Some(thread) = thread.as_mut() else { return false };
        if !thread.has_panicked {
            thread.has_panicked = true;
            return false;
        }
        thread.caller.take().is_some()
    });
    if is_second_panic == Ok(true) {
        loop {
            thread::park();
        }
    }
}
