//! Cosignatures, quorums, and the head that a quorum vouches for.

use tine_feed::*;

use crate::history::History;

fn witness(number: u8) -> NodeKey {
    NodeKey::from_seed([100 + number; 32])
}

fn quorum(required: usize, witnesses: u8) -> Result<Quorum, QuorumError> {
    Quorum::new((0..witnesses).map(|number| witness(number).id()), required)
}

#[test]
fn a_cosignature_covers_the_feed_the_head_the_witness_and_the_time() {
    let history = History::of(2);
    let (head, feed) = (history.head(2), history.head(2).feed());
    let cosignature = witness(0).cosign(head, 7);
    assert_eq!((cosignature.head(), cosignature.length(), cosignature.witness()), (head, 2, witness(0).id()));
    let signed = cosignature.signed();
    assert_eq!(signed.verify(feed), Ok(cosignature));
    for forgery in [
        CosignedHead { time: 8, ..signed },
        CosignedHead { witness: witness(1).id(), ..signed },
        CosignedHead { head: history.head(1).signed(), ..signed },
    ] {
        assert!(forgery.verify(feed).is_err());
    }
    let stranger = History::signed_by(2, history.entries).head(2);
    assert!(CosignedHead { head: stranger.signed(), ..signed }.verify(stranger.feed()).is_err());
}

#[test]
fn a_quorum_needs_1_to_16_different_witnesses_and_knows_if_it_is_a_majority() {
    assert!(quorum(1, 1).is_ok() && quorum(16, 16).is_ok());
    assert!(quorum(0, 2).is_err() && quorum(3, 2).is_err() && quorum(1, 17).is_err());
    assert!(Quorum::new([witness(0).id(); 2], 2).is_err());
    let is_majority = |(required, witnesses)| quorum(required, witnesses).unwrap().is_majority();
    assert_eq!([(1, 2), (2, 3), (2, 4), (3, 5), (3, 6)].map(is_majority), [false, true, false, true, false]);
    let quorum = quorum(2, 3).unwrap();
    assert_eq!((quorum.required(), quorum.witnesses().len()), (2, 3));
}

#[test]
fn a_quorum_vouches_for_the_longest_head_that_enough_of_its_witnesses_have_reached() {
    let (history, other) = (History::of(12), History::forked_at(2, 12));
    let by = |number, length| witness(number).cosign(history.head(length), 0);
    let find = |ours, offered: &[Cosignature]| {
        Endorsement::find(&quorum(2, 3).unwrap(), Some(&history.head(ours)), offered, &history.tree)
    };
    let endorsement = find(3, &[by(0, 5), by(1, 11), by(2, 7)]).unwrap();
    assert_eq!(endorsement.extension().head(), history.head(7));
    assert_eq!(endorsement.cosignatures(), [by(1, 11), by(2, 7)]);
    assert_eq!(endorsement.evidence().pool_at(7).unwrap().checkpoint(), history.head(7).checkpoint());

    // One witness twice, one that is not in the quorum, one of another branch, and a head that is no news.
    assert_eq!(find(3, &[by(0, 5), by(0, 11)]), None);
    assert_eq!(find(3, &[by(0, 5), by(3, 11)]), None);
    assert_eq!(find(3, &[by(0, 5), witness(1).cosign(other.head(11), 0)]), None);
    assert_eq!(find(5, &[by(0, 5), by(1, 11)]), None);
}
