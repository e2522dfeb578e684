//! The feed tree, swept over every small length.
#![cfg(test)]

use tine_prefix::tree::*;

const LONGEST: u64 = 130;

struct Log {
    tree: Tiles,
    checkpoints: Vec<Checkpoint>,
}

fn leaf(index: u64) -> Label {
    Label::leaf(&index.to_be_bytes())
}

fn log() -> Log {
    let (mut pool, mut tree) = (DigestPool::default(), Tiles::default());
    let mut checkpoints = vec![Checkpoint::empty()];
    for index in 0..2 * LONGEST {
        pool.push(leaf(index), |tile| tree.insert(tile));
        assert_eq!(pool.tiles().len() as u32, pool.length().count_ones());
        checkpoints.push(pool.checkpoint());
    }
    Log { tree, checkpoints }
}

fn pairs() -> impl Iterator<Item = (u64, u64)> {
    (0..=LONGEST).flat_map(|to| (0..=to).map(move |from| (from, to)))
}

/// Each way to change, drop or add one label.
fn damaged(labels: &[Label]) -> Vec<Vec<Label>> {
    let mut all = vec![[labels, &[leaf(0)]].concat()];
    for position in 0..labels.len() {
        let (mut changed, mut shorter) = (labels.to_vec(), labels.to_vec());
        changed[position].0[position % 32] ^= 1;
        shorter.remove(position);
        all.extend([changed, shorter]);
    }
    all
}

#[test]
fn every_prefix_certificate_opens_and_no_damaged_one_does() {
    let Log { tree, checkpoints } = log();
    for (from, to) in pairs() {
        let certificate = PrefixCertificate::gather(&tree, from, to).unwrap();
        let head = checkpoints[to as usize];
        assert_eq!(certificate.open(from, head), Ok(checkpoints[from as usize]));
        for labels in damaged(&certificate.0) {
            assert!(PrefixCertificate(labels).open(from, head).is_err(), "{from} to {to}");
        }
    }
}

#[test]
fn absurd_lengths_are_errors() {
    let digest = Checkpoint::empty().digest;
    let lengths = [0, 1, MAX_LENGTH, MAX_LENGTH + 1, u64::MAX];
    for (from, length) in lengths.into_iter().flat_map(|from| lengths.map(|to| (from, to))) {
        for count in 1..=127 {
            let certificate = PrefixCertificate(vec![leaf(0); count]);
            assert!(certificate.open(from, Checkpoint { length, digest }).is_err());
        }
    }
    assert_eq!(Vertex::above(0, 63), None);
    assert_eq!(Vertex::above(u64::MAX, 0), None);
    assert_eq!(Vertex::above(1, 200), None);
    assert_eq!(Outline::from_heights([(0, leaf(0)), (1, leaf(1))]), Err(ProofError::Lengths));
}

#[test]
fn every_range_verifies_and_no_damaged_one_does() {
    let tree = log().tree;
    let vertex = Vertex::above(32, 5).unwrap();
    let anchor = Tile { vertex, label: tree.label(vertex).unwrap() };
    for (start, end) in pairs().filter(|&(start, end)| 32 <= start && start < end && end <= 64) {
        let proof = RangeProof::gather(&tree, vertex, start..end).unwrap();
        let leaves: Vec<Label> = (start..end).map(leaf).collect();
        let check = |proof: &RangeProof, start, leaves: &[Label]| {
            proof.verify(anchor, start, leaves.iter().copied(), drop)
        };
        assert_eq!(check(&proof, start, &leaves), Ok(()));
        assert!(check(&proof, start + 1, &leaves).is_err());
        assert!(check(&proof, u64::MAX, &leaves).is_err());
        assert!(damaged(&leaves).iter().all(|leaves| check(&proof, start, leaves).is_err()));
        assert!(damaged(&proof.0).into_iter().all(|bad| check(&RangeProof(bad), start, &leaves).is_err()));
    }
}

#[test]
fn two_positional_certificates_give_the_prefix_certificate() {
    let tree = log().tree;
    let position = |length, as_of| PositionalCertificate::gather(&tree, length, as_of).unwrap();
    for (from, to) in pairs().filter(|&(from, _)| from > 0) {
        let expected = PrefixCertificate::gather(&tree, from, to);
        assert_eq!(position(from, to).prefix_of(&position(to, to)), expected, "{from} to {to}");
    }
    assert_eq!(position(5, 5).prefix_of(&position(8, 8)), None);
}

#[test]
fn a_positional_certificate_is_small_and_tops_up() {
    let Log { tree, checkpoints } = log();
    let position = |length, as_of| PositionalCertificate::gather(&tree, length, as_of).unwrap();
    for length in 2..=LONGEST {
        let complete = position(length, length.next_power_of_two());
        assert!(complete.is_complete());
        assert!(complete.tiles().len() as u32 <= 2 * length.next_power_of_two().ilog2());
    }
    for (as_of, to) in pairs().filter(|&(as_of, _)| as_of > 0) {
        let certificate = PrefixCertificate::gather(&tree, as_of, to).unwrap();
        for length in [1, as_of.div_ceil(2), as_of * 3 / 4 + 1, as_of].map(|length| length.min(as_of)) {
            let topped_up = position(length, as_of).top_up(&certificate, checkpoints[to as usize]);
            assert_eq!(topped_up, Ok(position(length, to)));
        }
    }
}

#[test]
fn an_outline_knows_only_what_lies_above_its_tiles() {
    let Log { tree, checkpoints } = log();
    let outline = Outline::gather(&tree, &[13], 21).unwrap();
    assert_eq!(outline.pool_at(12).unwrap().checkpoint(), checkpoints[12]);
    assert_eq!(outline.pool_at(11), None);
    assert_eq!(outline.pool_at(22), None);
    let (known, unknown) = (Vertex::above(8, 3).unwrap(), Vertex::above(0, 2).unwrap());
    assert_eq!(outline.label(known), tree.label(known));
    assert_eq!(outline.label(unknown), None);
}
