//! Seeding all of the process's randomness.
//!
//! Keys, nonces, the order of hash maps and Tokio's choice among ready branches all come from libc's `getrandom`.
//! Tokio and the standard library take no seed, so this program defines that function itself. Without that, a seed
//! takes another course on each run.
#![allow(unsafe_code)]

use std::cell::RefCell;

use rand::{Rng, SeedableRng, rngs::Xoshiro256PlusPlus};

thread_local! {
    /// Each thread has its own generator, so that a short-lived thread does not disturb the simulation's
    /// sequence.
    static SOURCE: RefCell<Xoshiro256PlusPlus> = RefCell::new(Xoshiro256PlusPlus::seed_from_u64(0));
}

pub fn seed(seed: u64) {
    SOURCE.set(Xoshiro256PlusPlus::seed_from_u64(!seed));
}

/// # Safety
///
/// As for libc's function, `buffer` must point to `size` writable bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut u8, size: usize, _flags: u32) -> isize {
    let mut bytes = vec![0; size];
    SOURCE.with_borrow_mut(|source| source.fill_bytes(&mut bytes));
    // SAFETY: the caller has promised the room, and `bytes` is a new allocation of that size.
    unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), size) };
    size as isize
}
