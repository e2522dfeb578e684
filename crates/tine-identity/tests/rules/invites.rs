//! An invite works once, for its identity, until it expires or is withdrawn.

use std::{num::NonZeroU32, time::Duration};

use tine_feed::FeedId;
use tine_identity::*;
use tine_proto::{InviteSecret, JoinAnswer, Limits};

const CLUB: FeedId = FeedId([1; 32]);
const OTHER: FeedId = FeedId([2; 32]);

fn at(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn secret(number: usize) -> InviteSecret {
    InviteSecret(std::array::from_fn(|place| blake3::hash(&number.to_be_bytes()).as_bytes()[place]))
}

/// Invites to the club with the secrets `0..count`, each valid from second 100 until second 160.
fn invites(count: usize) -> Invites {
    let mut invites = Invites::default();
    (0..count).for_each(|number| invites.add(CLUB, &secret(number), at(100), at(60).into()));
    Invites::decode(&invites.encode())
}

#[test]
fn an_invite_works_once_for_its_identity_and_within_its_time() {
    let answers = [99, 100, 159, 160].map(|now| invites(1).redeem(CLUB, &secret(0), at(now)));
    assert_eq!(
        answers,
        [Err(JoinAnswer::Expired), Ok(Limits::default()), Ok(Limits::default()), Err(JoinAnswer::Expired)]
    );
    let mut invites = invites(2);
    assert_eq!(invites.redeem(OTHER, &secret(0), at(100)), Err(JoinAnswer::Unknown));
    assert_eq!(invites.redeem(CLUB, &secret(2), at(100)), Err(JoinAnswer::Unknown));
    assert_eq!(
        [(); 2].map(|()| invites.redeem(CLUB, &secret(1), at(100))),
        [Ok(Limits::default()), Err(JoinAnswer::Used)]
    );
}

#[test]
fn an_expired_invite_stays_dead_when_the_clock_goes_back() {
    let mut invites = invites(1);
    assert_eq!(invites.next_expiry(at(150)), Some(at(10)));
    assert_eq!([159, 160, 161].map(|now| invites.expire(at(now))), [false, true, false]);
    assert_eq!(invites.redeem(CLUB, &secret(0), at(120)), Err(JoinAnswer::Expired));
    assert_eq!(invites.next_expiry(at(120)), None);
}

#[test]
fn one_open_invite_is_withdrawn_or_all_of_one_identity() {
    let mut invites = invites(4);
    invites.add(OTHER, &secret(9), at(100), at(60).into());
    invites.redeem(CLUB, &secret(0), at(100)).unwrap();
    assert_eq!(invites.withdraw(CLUB, Some(&secret(1)), at(100)), 1);
    assert_eq!(invites.withdraw(CLUB, None, at(100)), 2);
    assert_eq!(invites.redeem(CLUB, &secret(3), at(100)), Err(JoinAnswer::Withdrawn));
    assert_eq!(invites.redeem(OTHER, &secret(9), at(100)), Ok(Limits::default()));
}

#[test]
fn a_full_list_forgets_a_used_invite_before_an_open_one() {
    let mut invites = invites(MAX_INVITES);
    invites.redeem(CLUB, &secret(5), at(100)).unwrap();
    invites.add(CLUB, &secret(MAX_INVITES), at(100), at(60).into());
    let answers = [0, 5, MAX_INVITES].map(|number| invites.redeem(CLUB, &secret(number), at(100)));
    assert_eq!(answers, [Ok(Limits::default()), Err(JoinAnswer::Unknown), Ok(Limits::default())]);
}

#[test]
fn an_invite_for_several_gives_its_limits_to_each_and_to_no_more() {
    let (mut invites, limits) = (Invites::default(), Limits { quota: Some(7), keep: Some(at(9)) });
    invites.add(
        CLUB,
        &secret(0),
        at(100),
        InviteTerms { lifetime: at(60), uses: NonZeroU32::new(2).unwrap(), limits },
    );
    let answers = [(); 3].map(|()| {
        invites = Invites::decode(&invites.encode());
        invites.redeem(CLUB, &secret(0), at(100))
    });
    assert_eq!(answers, [Ok(limits), Ok(limits), Err(JoinAnswer::Used)]);
}
