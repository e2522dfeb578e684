//! Every scheme, through the generic engine.
#![cfg(test)]

mod conformance;
mod large;
mod other_formats;
mod sizes;

use tine_prefix::*;

/// All the labels of a log, and its head at each length from 1.
fn build<S: Scheme, H: HashRules>(
    engine: &Engine<S, H>,
    items: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> (Labelling<H::Label>, Vec<Head<H::Label>>) {
    let (mut pool, mut log) = (DigestPool::default(), Labelling::default());
    let mut append =
        |item: &[u8]| engine.append(&mut pool, item, |vertex, label| log.insert(vertex, label.clone()));
    let heads = items.into_iter().map(|item| append(item.as_ref()).unwrap()).collect();
    (log, heads)
}

fn item(n: u64) -> [u8; 8] {
    n.to_be_bytes()
}
