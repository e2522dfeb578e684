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

/// Enough for reads, whose destructors do not look at pages.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    let was_guarded = IS_GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(was_guarded);
    outcome.unwrap_or_else(|_| Err(unreadable_page()))
}

/// The thread that [`contained`] has started.
struct Contained {
    has_panicked: bool,
    /// Dropping it tells the caller to stop waiting.
    caller: Option<mpsc::Sender<()>>,
}

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
    static CONTAINED: RefCell<Option<Contained>> = const { RefCell::new(None) };
}

/// For writes, whose destructors may read the damaged page again. Rust aborts the process on a panic
/// during another, so `work` runs on a thread of its own, which a second panic stops for good.
/// That thread stays inside the panic hook, which can then no longer be replaced.
pub(crate) fn contained<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    static HOOK: Once = Once::new();
    // A hook cannot be set by a thread that is unwinding.
    if !thread::panicking() {
        HOOK.call_once(|| {
            let earlier_hook = panic::take_hook();
            panic::set_hook(Box::new(move |panic| {
                // Those that become errors would fill the log, once for each read.
                if !(IS_GUARDED.get() && panic.location().is_some_and(|it| it.file().contains("redb"))) {
                    earlier_hook(panic);
                }
                stop_before_aborting();
            }));
        });
    }
    let (caller, has_ended) = mpsc::channel::<()>();
    let (report, result) = mpsc::channel();
    thread::Builder::new().name("tine-redb".into()).spawn(move || {
        CONTAINED.set(Some(Contained { has_panicked: false, caller: Some(caller) }));
        _ = report.send(guarded(work));
        CONTAINED.set(None);
    })?;
    _ = has_ended.recv();
    result.try_recv().unwrap_or_else(|_| Err(unreadable_page()))
}

fn stop_before_aborting() {
    let is_second_panic = CONTAINED.try_with(|thread| {
        let mut thread = thread.borrow_mut();
        let Some(thread) = thread.as_mut() else { return false };
        let is_second = std::mem::replace(&mut thread.has_panicked, true);
        thread.caller.take_if(|_| is_second).is_some()
    });
    if is_second_panic == Ok(true) {
        loop {
            thread::park();
        }
    }
}
