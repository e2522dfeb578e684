//! What no single commit may do to a feed.

use tine_proto::Indices;
use tine_store::{Budget, Mode, Record};

use crate::{history::Story, world::Node};

pub fn check_history(node: usize, old: Option<&Record>, new: &Record, stories: &[Story]) {
    let stories = || stories.iter().filter(|story| story.feed() == new.author());
    let old = old.unwrap_or(new);
    let is_continued = stories().any(|story| story.has(old.checkpoint()) && story.has(new.checkpoint()));
    assert!(
        (is_continued || new.log.head.is_none()) && old.length() <= new.length(),
        "one history: node {node} changed its prefix"
    );
    assert!(
        new.fork().is_none() || stories().count() > 1,
        "no false blame: node {node} accused an honest author"
    );
    let had_the_agreed = old.disputed_from().is_some_and(|agreed| old.length() >= agreed.max(1));
    // A better proof in the same commit may have shown that more is agreed.
    let has_the_agreed = new.disputed_from().is_some_and(|agreed| old.length() >= agreed);
    assert!(
        !(had_the_agreed && has_the_agreed) || old.log.head == new.log.head,
        "a fork stops a feed: it grew at node {node}"
    );
}

pub fn check_new_entries(node: &Node, old: Option<&Record>, new: &Record, stories: &[Story]) {
    let stored = node.store.reader().feed(new.id).unwrap();
    let held_before = old.map(|old| old.log.held.clone()).unwrap_or_default();
    for run in new.log.held.iter().flat_map(|run| held_before.gaps(run)) {
        let story = Story::of(stories, new);
        let mut index = run.start;
        while index < run.end {
            for entry in stored.entries(index..run.end, usize::MAX).unwrap().iter() {
                assert!(entry == story.entries[index as usize], "one history: entry {index} is of another");
                index += 1;
            }
        }
    }
}

/// A file is judged by the mode of its `feed`.
pub fn check_nothing_is_dropped(node: usize, old: &Record, new: &Record, feed: &Record) {
    let is_tail = matches!(feed.mode, Mode::Sparse { tail: 1.. }) && !feed.is_own();
    let dropped = old.log.held.iter().find_map(|run| new.log.held.gaps(run).next());
    assert!(
        is_tail || new.is_retired_roster() || dropped.is_none(),
        "only a tail drops entries: node {node} dropped {dropped:?}"
    );
}

pub fn check_quotas(node: &Node, old: &Record, new: &Record) {
    if new.log.bytes > old.log.bytes && !new.is_own() && new.budget() != Budget::Directory {
        let mut records: Vec<_> = node.store.reader().records(..).collect();
        records.retain(|it| !it.is_own() && it.budget() != Budget::Directory);
        let (quota, used) = (new.quota.or(node.config.quotas.feed), under_the_same_quota(node, new));
        assert!(quota.is_none_or(|quota| used <= quota), "quotas hold: {used} bytes of {quota:?}");
        let followed: u64 = records.iter().map(|it| it.log.bytes).sum();
        let quota = node.config.quotas.store;
        assert!(
            quota.is_none_or(|quota| followed <= quota),
            "quotas hold: {followed} bytes of {quota:?} in all"
        );
    }
}

/// The bytes of a feed with its files, and of those with which it shares an identity's quota.
pub fn under_the_same_quota(node: &Node, record: &Record) -> u64 {
    let feed_of = |record: &Record| record.as_file().map_or(record.id, |file| file.feed);
    let shares = |other: &Record| match record.budget() {
        Budget::Identity(_) => other.budget() == record.budget() && !other.is_own(),
        Budget::Feed | Budget::Directory => feed_of(other) == feed_of(record),
    };
    node.store.reader().records(..).filter(|other| shares(other)).map(|other| other.log.bytes).sum()
}

/// `asked` is all that readers have ever asked this node for.
pub fn check_cleared_stays_cleared(is_automatic: bool, old: &Record, new: &Record, asked: &Indices) {
    for index in old.log.cleared.iter().flat_map(|run| new.log.cleared.gaps(run)).flatten() {
        let is_explained = new.log.held.contains(&index) && !is_automatic
            || asked.contains(&index)
            || counts_again(index, old, new);
        assert!(is_explained, "what was cleared stays cleared: entry {index} is wanted again");
    }
}

/// Whether some identity had disowned this entry, and owns it now.
fn counts_again(index: u64, old: &Record, new: &Record) -> bool {
    let is_disowned = |record: &Record, identity| {
        record.membership(identity).map(|member| member.disowned_from().is_some_and(|from| index >= from))
    };
    let mut identities = new.claims().iter().map(|claim| claim.identity);
    identities.any(|id| is_disowned(old, id) == Some(true) && is_disowned(new, id) == Some(false))
}
