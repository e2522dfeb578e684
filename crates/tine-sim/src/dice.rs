//! The story's own random choices.

use std::cell::RefCell;

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub struct Dice(RefCell<Xoshiro256PlusPlus>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(RefCell::new(Xoshiro256PlusPlus::seed_from_u64(seed)))
    }

    pub fn below(&self, end: u64) -> u64 {
        self.0.borrow_mut().random_range(0..end)
    }

    pub fn one_in(&self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T, const N: usize>(&self, choices: [T; N]) -> T {
        self.any(choices).expect("there is a choice")
    }

    pub fn any<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        if choices.is_empty() {
            return None;
        }
        Some(choices.swap_remove(self.below(choices.len() as u64) as usize))
    }
}
