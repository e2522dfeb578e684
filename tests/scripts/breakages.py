#!/usr/bin/env python3
"""Shows that each promise of the two simulators can fail, by breaking the code that keeps it.

A copy of the checkout is built with every breakage behind a switch. Each is then turned on alone, and must be noticed by
what CI runs: by one of its seeds, or by the directed test that the breakage names.

Arguments choose promises by name, and --nodes chooses those of whole nodes. With --search, directed tests are left out, and
up to 3,000 seeds are played. With --check, nothing is built: it only confirms that each breakage still finds its place in the code.
"""

import functools
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
WORK = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "breakages"
SEEDS_PER_RUN = 10
SEEDS_IN_CI = 60
SEEDS_OF_NODES_IN_CI = 100
SEEDS_IN_A_SEARCH = 3000
# Stands in the place of a test's name, for a rule of tine-sim.
NODES = "whole nodes"


class Swap(NamedTuple):
    """An expression that stands once in a file under crates/, and what it becomes."""

    file: str
    sound: str
    broken: str


class Breakage(NamedTuple):
    promise: str
    description: str
    swaps: list[Swap]
    test: str = "chaos::chaos"
    # For a breakage that needs more seeds than CI plays: a test program, and the name of a test in it.
    directed: tuple[str, str] | None = None


LETS_GROW = ("tine-feed/src/fork.rs", "length < self.agreed.length.max(1)")

BREAKAGES = [
    Breakage("one history", "A certificate that leads from another head than ours is accepted", [
        Swap("tine-feed/src/relation.rs", "opened != base", "false")]),
    Breakage("no false blame", "A peer on another branch serves entries instead of declining", [
        Swap("tine-sync/src/serve.rs", "anchor.matches(label)", "true")]),
    Breakage("a fork that was shown is proven", "A proof that a peer passes on is not taken", [
        Swap("tine-sync/src/feed/gossip.rs", "history.is_best(&proof)", "false")]),
    Breakage("a fork is located", "Holders of two branches do not bisect", [
        Swap("tine-sync/src/feed/heads/locate.rs", "remote.searching == SearchState::NotYet", "false")]),
    Breakage("a fork stops a feed", "A forked feed takes any longer head", [Swap(*LETS_GROW, "true")]),
    Breakage("what is undisputed is reached", "A forked feed takes no longer head", [Swap(*LETS_GROW, "length == 0")],
        directed=("sim", "followers_that_learn_of_a_fork_while_far_behind")),
    Breakage("what was cleared stays cleared", "A full feed fetches all that it does not hold", [
        Swap("tine-sync/src/feed/fetch/wants.rs", "[&record.log.cleared, &self.too_large(cx, history)]",
             "[&record.log.held, &self.too_large(cx, history)]"),
        Swap("tine-sync/src/feed/fetch/wants.rs", "!record.log.cleared.contains(&index)", "true")]),
    Breakage("a stale copy is noticed", "An append does not raise the tally", [
        Swap("tine-store/src/transaction/appending.rs", "self.raise_tally(id)?", "()")]),
    Breakage("a longer head blocks appends", "Only a head that can be linked starts a recovery", [
        Swap("tine-store/src/guard.rs", "head.length() > self.record.length()", "false")]),
    Breakage("its own head is no evidence", "A recovery forgets that it has handed its head out", [
        Swap("tine-sync/src/feed/recovery.rs", "recovery.handed_out < ours.length", "true"),
        Swap("tine-sync/src/feed/recovery.rs", "recovery.handed_out < head.length", "true")]),
    Breakage("holders are waited for", "A recovery ends without the known holders", [
        Swap("tine-store/src/recovery.rs", "self.awaited.is_empty()", "true")],
        directed=("sim", "a_known_holder_is_waited_for_however_many_others_agree")),
    Breakage("a recovery ends", "An answer does not strike a holder from the list", [
        Swap("tine-store/src/recovery.rs", "awaited.peer != peer", "true")],
        directed=("sim", "a_known_holder_that_has_purged_the_feed_is_not_waited_for")),
    Breakage("only a real copy counts", "A confirmation from before the question counts", [
        Swap("tine-sync/src/report.rs", "self.polled >= poll", "true")],
        directed=("sim", "a_mirror_that_lost_its_entries_in_any_way")),
    Breakage("sync claims only what it has heard", "What a peer said before the question counts", [
        Swap("tine-sync/src/report.rs", "peer.answered >= poll", "true")],
        directed=("sim", "a_head_that_a_peer_showed_before_the_question")),
    Breakage("a tick stays earned", "A peer's latest word erases what it confirmed before", [
        Swap("tine-store/src/holder.rs", "!is_held(run)", "false")]),
    Breakage("a witness that forgot signs nothing", "A restored store is taken to remember all", [
        Swap("tine-sync/src/start.rs", "self.is_current && store.unreadable_feeds()?.is_empty()", "true")]),
    Breakage("a witness signs one history", "A purge drops the last cosigned head", [
        Swap("tine-store/src/clear.rs", "!self.record.has_cosigned()", "true")],
        directed=("sim", "a_witness_that_has_purged_a_feed_cosigns_no_other_branch")),
    Breakage("a quorum is required", "A linked head is taken without cosignatures", [
        Swap("tine-store/src/transaction/ops.rs", "edit.record.quorum().is_none()", "true"),
        Swap("tine-sync/src/feed/heads/grow.rs", "self.history.record().quorum().is_none()", "true")]),
    Breakage("quotas hold", "Entries are kept whether or not they fit", [
        Swap("tine-sync/src/feed/fetch/room.rs", "needed == 0", "true")]),
    Breakage("only a tail drops entries", "A full copy makes room as a tail does", [
        Swap("tine-store/src/record/mod.rs", "matches!(self.mode, Mode::Sparse { tail: 1.. })", "self.mode != Mode::Witness")]),
    Breakage("a tail keeps moving", "A tail drops nothing to make room", [
        Swap("tine-store/src/record/mod.rs", "matches!(self.mode, Mode::Sparse { tail: 1.. }) && !self.is_own()", "false")]),
    Breakage("one request blocks no other", "An entry that does not fit pauses the whole feed", [
        Swap("tine-sync/src/feed/fetch/room.rs", "self.is_blocked_at(cx, history, run.next_index())", "self.paused_by(cx, history).is_some()")]),
    Breakage("a healed network is quiet", "A lagging node's head is looked into each time that it is heard", [
        Swap("tine-sync/src/feed/history.rs", "self.unlinked.is_known_prefix(head.checkpoint())", "false")],
        directed=("sim", "a_head_that_is_known_to_lag_costs_nothing")),
    Breakage("nothing past a pin counts", "A pin does not shorten what is read", [
        Swap("tine-store/src/identity/membership.rs", "self.pinned_length().or(self.answered)", "None")],
        directed=("store", "the_root_the_roster_and_a_forked_member_can_come_in_any_order")),
    Breakage("only the pinned branch counts", "A copy is read up to the pin's length without comparing it", [
        Swap("tine-store/src/identity/membership.rs", "self.trusted >= pin.length()", "true")]),
    Breakage("an unsound identity gains nothing", "Members go on counting while the roster does not", [
        Swap("tine-store/src/identity/membership.rs", "[self.end(), self.frozen]", "[self.end(), None]")]),
    Breakage("followers of an identity converge", "A follower stays with the first roster that it was named", [
        Swap("tine-store/src/transaction/rosters.rs", "roster_feed.or(old.roster)", "old.roster.or(roster_feed)")]),
    Breakage("the pinned branch is reached", "A copy that is held back gets no second record", [
        Swap("tine-store/src/transaction/pins.rs", "(cannot_get_there || is_stalled)", "cannot_get_there")]),
    Breakage("wanted files come", "A peer that begins to share a feed is not offered its files", [
        Swap("tine-sync/src/replicator/mod.rs", "std::mem::take(&mut self.cx.newly_shared)", "Vec::new()")], "files::files_reach"),
    Breakage("a file that is read comes", "A reader's wish for a file is not passed on to peers", [
        Swap("tine-sync/src/files.rs", "feeds.get(id).filter(|slot| slot.is_file())", "None")], "files::files_reach"),
    Breakage("a tail gets its newest file", "A tail clears no file to make room", [
        Swap("tine-sync/src/files.rs", "file.as_file()?", "file.as_file().filter(|_| false)?")], "files::files_reach",
        directed=("node", "a_tail_clears_its_oldest_files_for_newer_ones")),
    Breakage("a file goes with its entry", "A purge leaves the files of the feed", [
        Swap("tine-store/src/transaction/leaving.rs", "self.files_of(id, 0..u64::MAX)", "self.files_of(id, 0..0)")],
        "files::files_reach"),
    Breakage("a kill leaves no draft", "A start keeps drafts", [
        Swap("tine-sync/src/start.rs", "store.drafts()", "Vec::new()")],
        "files::files_reach"),
    Breakage("a fork that was shown is proven", "A watcher passes nothing on", [
        Swap("tine-sync/src/watch/feed_watch.rs", "held.any(|held| is_covered_by(announcement, Some(held)))", "true")],
        directed=("sim", "one_honest_watcher_of_three_brings_the_proof")),
    Breakage("Order", "A tail does not fetch the grants of its messages", [
        Swap("tine-store/src/record/groups.rs", "self.mode != crate::Mode::Witness", "false")], NODES),
    Breakage("Order", "A reply does not name what its writer has cleared", [
        Swap("tine-store/src/transaction/posting.rs", "record.dropped()", "None::<EntrySummary>")], NODES),
    Breakage("ShutOut", "A revoked device does not make writers change their keys", [
        Swap("tine-store/src/transaction/owners.rs", "hasher.update(&feed.0)", "&mut hasher")], NODES),
    Breakage("ShutOut", "A device joins without naming its identity", [
        Swap("tine/src/manager/rows.rs", "self.own_identity(group)", "None")], NODES),
    Breakage("ShutOut", "A routine change of key counts as a revocation", [
        Swap("tine/src/manager/members.rs", "was_active && record.is_own() && record.fork().is_none()", "false")], NODES,
        directed=("node", "a_routine_change_of_key_costs_no_group_and_no_bookmark")),
    Breakage("ShutOut", "Every group passes its past on to newcomers", [
        Swap("tine-store/src/transaction/granting.rs", "post.group.has_history", "true"),
        Swap("tine/src/reading/keys.rs", "key.is_none() && self.has_history()", "key.is_none()")], NODES),
    Breakage("Unasked", "A key that is on two devices welcomes newcomers", [
        Swap("tine/src/manager/maintenance.rs", "self.store.require_record(feed)?.copies() > most", "false")], NODES,
        directed=("node", "a_feed_whose_key_has_left_the_node_signs_nothing_unasked")),
    Breakage("Acknowledged", "An append does not wait for a change of key that is under way", [
        Swap("tine/src/node/append.rs", "self.0.managing.read()", "Box::leak(Box::new(tokio::sync::RwLock::new(()))).read()")], NODES),
    Breakage("Acknowledged", "A file that was sealed for one feed is attached to the next", [
        Swap("tine-store/src/transaction/files.rs", "record.kind == RecordKind::Draft { feed }", "record.is_draft()")], NODES,
        directed=("node", "a_file_that_is_read_across_a_change_of_key")),
    Breakage("Acknowledged", "Bookmarks stay with the feed that set them", [
        Swap("tine/src/node/append.rs", "record.bookmarks_through(&root, of_feed)", "record.bookmarks().to_vec()")], NODES),
    Breakage("Claims", "A replica is awaited for a member that is empty", [
        Swap("tine/src/progress/wait.rs", "length == 0", "false")], NODES,
        directed=("node", "the_mirror_of_a_group_is_a_replica_of_a_members_identity")),
    Breakage("Claims", "A tick does not ask whether the member has the key", [
        Swap("tine/src/progress/delivery.rs", "grant.is_for(key)", "true")], NODES),
    Breakage("Claims", "The reader of a file that does not fit is woken without end", [
        Swap("tine-sync/src/files.rs", "cx.ledger.set_paused(blocked, is_paused)", "true")], NODES,
        directed=("sim", "a_reader_that_asks_again_for_a_file_over_the_quota")),
    Breakage("Managing", "A removal erases what others had answered", [
        Swap("tine/src/manager/members.rs", "draft.is_group() && length.is_none()", "false")], NODES,
        directed=("node", "a_removal_keeps_what_others_had_answered")),
    Breakage("Managing", "A recovery takes up nothing from earlier rosters", [
        Swap("tine/src/manager/maintenance.rs", "draft.roster.heeds_earlier", "false")], NODES,
        directed=("node", "a_recovery_takes_up_a_join_that_it_meets_later")),
    Breakage("News", "A light node soon gives up dialling for a write", [
        Swap("tine-net/src/radio.rs", "self.unsent_for > 0", "false")], NODES),
    Breakage("News", "A light node soon gives up dialling for a live read", [
        Swap("tine-net/src/radio.rs", "self.waiting.strong_count() > 1", "false")], NODES),
    Breakage("News", "A light manager does not publish its identity", [
        Swap("tine-sync/src/replicator/mod.rs", "self.manages(feed)", "false")], NODES),
    Breakage("News", "A server that is connected again stays out of the DHT's table", [
        Swap("tine-net/src/network/requests.rs", "self.update_routing_table(connection.id)", "_ = connection")], NODES,
        directed=("stories", "a_server_that_is_connected_again_takes_publications")),
    Breakage("Cost", "Every peer pushes every entry", [
        Swap("tine-sync/src/feed/announce.rs", "remote.interests.theirs == Interest::Entries", "true")], NODES),
    Breakage("Cost", "A file that has waited for room is fetched again", [
        Swap("tine-sync/src/feed/fetch/requests.rs", "self.keep_awaiting(cx, history)", "()")], NODES),
    Breakage("Cost", "A tail keeps the entries and records of the files that it drops", [
        Swap("tine-sync/src/files.rs", "can_evict_before(cx, &record, end, 1)", "false")], NODES),
    Breakage("Time", "Entries are dropped at half of their time", [
        Swap("tine/src/node/retention.rs", "now.saturating_sub(keep)", "now.saturating_sub(keep / 2)")], NODES),
    Breakage("Time", "A jump of the clock drops all at once", [
        Swap("tine/src/clock_jumps.rs", "left.is_zero()", "true")], NODES),
    Breakage("Hosts", "A client's quota keeps nothing out", [
        Swap("tine-sync/src/quota.rs", "self.accounts.room(record, share, quota, |limit| usable(record, limit))", "u64::MAX")], NODES),
    Breakage("Hosts", "A host confirms entries that it lacks", [
        Swap("tine/src/hosting/holding.rs", "first_owed(gap) < gap.end", "false")], NODES),
    Breakage("Hosts", "Links name no host", [
        Swap("tine/src/hosting/host_lists.rs", "as_handed(store, &record).is_some()", "false")], NODES),
    Breakage("Hosts", "A message wakes nobody", [
        Swap("tine/src/hosting/waking.rs", "!is_active(sender)", "true")], NODES),
    Breakage("an entry is fetched once", "A tail fetches again what it has just evicted", [
        Swap("tine-sync/src/feed/fetch/wants.rs", "self.evicting.overlapping(&wanted).next_back()", "None::<&Range<u64>>")],
        directed=("sim", "a_tail_at_its_quota_fetches_each_entry_once")),
    Breakage("a crowd catches up", "Peers stay muted when the source goes", [
        Swap("tine-sync/src/feed/peers.rs", "remote.interests.is_source", "false")],
        directed=("sim", "entries_still_come_promptly_when_the_author_comes_back_to_only_one_follower")),
    Breakage("a fork that was shown is proven", "No gossip goes to muted peers", [
        Swap("tine-sync/src/feed/gossip.rs", "self.trickle.interval() > BUSY", "true")],
        directed=("sim", "a_fork_is_proven_across_a_link_that_both_ends_have_muted")),
    Breakage("Failures", "An import overwrites the secret of a group", [
        Swap("tine/src/node/authoring.rs", "old.root_secret.clone()", "None")], NODES,
        directed=("node", "the_secret_of_a_group_outlasts_an_import")),
    Breakage("Failures", "A recovery that fails leaves its identity followed", [
        Swap("tine/src/tasks.rs", "outcome.is_ok()", "true")], NODES),
    Breakage("Failures", "A full disk is emptied without the reserve", [
        Swap("tine/src/threads/writer/room.rs", "home.room.release_reserve()", "()")], NODES),
    Breakage("Failures", "The new home of a move runs before the old one has given the node up", [
        Swap("tine/src/home/moving.rs", "Ticket::read(&old.join(MOVED))?.is_some_and(is_for_this_home)", "true")], NODES,
        directed=("node", "the_new_home_of_a_move_that_was_cut_short")),
    Breakage("Failures", "A moved home is not sealed", [
        Swap("tine/src/home/moving.rs", "is_current(old, &old_lock)?", "false")], NODES),
    Breakage("Forks", "A sparse node keeps no positional certificate", [
        Swap("tine-store/src/record/mod.rs", "!(tail > 1 && self.is_directory())", "false")], NODES),
    Breakage("Forks", "A copy is said to be on each branch that it starts as", [
        Swap("tine/src/fork/mod.rs", "copy.is_on(branch)", "(map.shared_with_copy(branch) >= proof.agreed().length)")], NODES),
    Breakage("Forks", "Every peer is put under each branch", [
        Swap("tine/src/fork/place.rs", "theirs.checkpoint == head", "true")], NODES),
    Breakage("Forks", "A manager is advised a name that is taken", [
        Swap("tine/src/fork/advice.rs", 'names::unused(store, Some(label), "next")', 'names::argument(store, identity)')], NODES,
        directed=("node", "a_manager_is_advised_a_free_name")),
    Breakage("Claims", "A peer without the files has all", [
        Swap("tine/src/progress/holding.rs", "!self.lacks_files", "true")], NODES),
    Breakage("Claims", "A whole read stores cleared entries again", [
        Swap("tine/src/reading/reader.rs", "self.range.end == u64::MAX && !self.as_stored", "false")], NODES),
    Breakage("Quiet", "A light node dials QUIC while TCP is still under way", [
        Swap("tine-net/src/network/mod.rs", "Dialer::new(settings.is_light)", "Dialer::new(false)")], NODES),
    Breakage("Quiet", "A beat does not count the time that the device slept", [
        Swap("tine-net/src/radio.rs", "self.clock.now().saturating_sub(self.last_beat) > BEAT", "false")], NODES),
]


def broken_sources() -> dict[str, str]:
    """The text of each file that has a breakage, with the switches in it."""
    sources: dict[str, str] = {}
    stale: list[str] = []
    swaps = [(number, swap) for number, breakage in enumerate(BREAKAGES) for swap in breakage.swaps]
    # The longest first, since one expression may be a part of another.
    for number, (file, sound, broken) in sorted(swaps, key=lambda numbered: -len(numbered[1].sound)):
        original = (ROOT / "crates" / file).read_text()
        source = sources.get(file, original)
        if original.count(sound) != 1 or sound not in source:
            stale.append(f"{file} has `{sound}` {original.count(sound)} times; update the breakage of '{BREAKAGES[number].promise}'")
        switch = f'std::env::var("TINE_BREAKAGE").is_ok_and(|it| it == "{number}")'
        sources[file] = source.replace(sound, f"(if {switch} {{ {broken} }} else {{ {sound} }})")
    if stale:
        sys.exit("\n".join(stale))
    return sources


def copy_checkout(sources: dict[str, str]) -> None:
    listed = subprocess.check_output(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT, text=True)
    for copy in (WORK / "source").rglob("*.rs"):
        if not (ROOT / copy.relative_to(WORK / "source")).exists():
            copy.unlink()
    for name in filter(lambda name: (ROOT / name).is_file(), listed.split("\0")):
        patched = sources.get(name.removeprefix("crates/"))
        contents, copy = patched.encode() if patched else (ROOT / name).read_bytes(), WORK / "source" / name
        # Unchanged files keep their times, so that a second run builds little.
        if not copy.exists() or copy.read_bytes() != contents:
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(contents)


def build(*command: str) -> dict[str, str]:
    """Builds in the copy, and gives the path of each executable by its target's name."""
    options = ["--message-format", "json", "--target-dir", str(WORK / "target")]
    messages = map(json.loads, subprocess.check_output(["cargo", *command, *options], cwd=WORK / "source", text=True).splitlines())
    return {message["target"]["name"]: message["executable"] for message in messages if message.get("executable")}


@functools.cache
def test_program(name: str) -> str:
    # The simulator is several times faster once optimised. The others run one test each.
    options = ["-p", "tine-sync", "--profile", "simulate"] if name == "sim" else ["--workspace"]
    return build("test", *options, "--no-run", "--test", name)[name]


@functools.cache
def simulator_of_nodes() -> str:
    return build("build", "-p", "tine-sim", "--profile", "simulate")["tine-sim"]


def run_broken(number: int, command: list[str], **settings: str) -> str:
    """Runs a command with one breakage on, and gives its output."""
    environment = os.environ | settings | {"TINE_BREAKAGE": str(number), "RUST_BACKTRACE": "0"}
    return subprocess.run(command, env=environment, capture_output=True, text=True).stdout


def first_seed_of_nodes(number: int, seeds: int) -> str | None:
    rule = BREAKAGES[number].promise
    found = re.search(rf"^(seed \d+): {rule}:", run_broken(number, [simulator_of_nodes(), f"0..{seeds}", rule]), re.MULTILINE)
    return found[1] if found else None


def first_seed(number: int, seeds: int) -> str | None:
    breakage = BREAKAGES[number]
    for start in range(0, seeds, SEEDS_PER_RUN):
        command = [test_program("sim"), breakage.test, "--nocapture"]
        output = run_broken(number, command, TINE_SEEDS=f"{start}..{start + SEEDS_PER_RUN}")
        if found := re.search(rf"^broken: {breakage.promise}: first by (seed \d+)", output, re.MULTILINE):
            return found[1]
    return None


def noticed_by(number: int, is_search: bool) -> str | None:
    """The seed or the directed test that notices one breakage."""
    breakage = BREAKAGES[number]
    if breakage.directed and not is_search:
        program, test = breakage.directed
        return test if " 1 failed" in run_broken(number, [test_program(program), test]) else None
    if breakage.test == NODES:
        return first_seed_of_nodes(number, SEEDS_IN_A_SEARCH if is_search else SEEDS_OF_NODES_IN_CI)
    return first_seed(number, SEEDS_IN_A_SEARCH if is_search else SEEDS_IN_CI)


def main() -> None:
    sources = broken_sources()
    if sys.argv[1:] == ["--check"]:
        return
    copy_checkout(sources)
    chosen = [argument for argument in sys.argv[1:] if argument != "--search"]
    missed = 0
    for number, breakage in enumerate(BREAKAGES):
        if not chosen or breakage.promise in chosen or breakage.test == NODES and "--nodes" in chosen:
            witness = noticed_by(number, "--search" in sys.argv)
            print(f"{number:2} {breakage.promise}: {breakage.description}: {witness or 'NOT NOTICED'}", flush=True)
            missed += witness is None
    if missed:
        sys.exit(f"{missed} breakages were not noticed; give each a directed test")


if __name__ == "__main__":
    main()
