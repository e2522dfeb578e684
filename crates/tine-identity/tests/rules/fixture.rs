//! An identity and its feeds in memory.

use bytes::Bytes;
use tine_feed::{AuthorKey, EntryProof, Head, tree::*};
use tine_identity::*;

pub fn secret() -> Secret {
    Secret::from_entropy(std::array::from_fn(|at| at as u8))
}

pub fn root_entries(secret: &Secret, last: u64) -> Vec<Bytes> {
    secret.root_log(last).unwrap().entries().flat_map(|it| it.batch().clone().into_entries()).collect()
}

pub fn roster_of(rows: impl IntoIterator<Item = Row>) -> Roster {
    let mut roster = Roster::new(secret().identity());
    rows.into_iter().for_each(|row| roster.put(row).unwrap());
    roster
}

pub fn entry_of(rows: impl IntoIterator<Item = Row>) -> Bytes {
    roster_of(rows).encode().unwrap().into()
}

pub fn device(number: u16) -> AuthorKey {
    AuthorKey::from_seed(blake3::hash(&number.to_be_bytes()).into())
}

pub fn row(number: u16) -> Row {
    Row::consenting(&device(number), secret().identity(), "device")
}

pub struct Log {
    pub entries: Vec<Bytes>,
    pub tree: Tiles,
    pub head: Head,
}

impl Log {
    pub fn signed(key: &AuthorKey, entries: impl IntoIterator<Item = impl Into<Bytes>>) -> Self {
        let entries: Vec<Bytes> = entries.into_iter().map(Into::into).collect();
        let (pool, tree) = hash(&entries);
        Self { entries, tree, head: key.sign(&pool).unwrap() }
    }

    pub fn root(secret: &Secret, last: u64) -> Self {
        let (entries, head) =
            (root_entries(secret, last), secret.root_log(last).unwrap().extension(None).unwrap().head());
        Self { tree: hash(&entries).1, entries, head }
    }

    pub fn pin(&self, length: u64) -> Pin {
        Pin::gather(&self.tree, Some(self.head), length, None).unwrap()
    }

    pub fn prove(&self, index: u64) -> EntryProof {
        EntryProof::gather(&self.tree, index, self.entries[index as usize].clone(), self.head).unwrap()
    }
}

fn hash(entries: &[Bytes]) -> (DigestPool, Tiles) {
    let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
    entries.iter().for_each(|entry| pool.push(Label::leaf(entry), |tile| tree.insert(tile)));
    (pool, tree)
}
