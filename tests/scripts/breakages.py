#!/usr/bin/env python3
"""Shows that each promise of the two simulators can fail, by breaking the code that keeps it.

A copy of the checkout is built once, with every breakage behind a switch. Each is then turned on alone,
and seeds are played until one breaks its promise.

Arguments choose promises by name, and --nodes chooses those of whole nodes. With --check, nothing is built: it only
confirms that each breakage still finds its place in the code.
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
SEEDS_PER_RUN = 50
MOST_SEEDS = 3000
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
    Breakage("what is undisputed is reached", "A forked feed takes no longer head", [Swap(*LETS_GROW, "length == 0")]),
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
        Swap("tine-store/src/recovery.rs", "self.awaited.is_empty()", "true")]),
    Breakage("a recovery ends", "An answer does not strike a holder from the list", [
        Swap("tine-store/src/recovery.rs", "awaited.peer != peer", "true")]),
    Breakage("only a real copy counts", "A confirmation from before the question counts", [
        Swap("tine-sync/src/report.rs", "self.polled >= poll", "true")]),
    Breakage("sync claims only what it has heard", "What a peer said before the question counts", [
        Swap("tine-sync/src/report.rs", "peer.answered >= poll", "true")]),
    Breakage("a tick stays earned", "A peer's latest word erases what it confirmed before", [
        Swap("tine-store/src/holder.rs", "!is_held(run)", "false")]),
    Breakage("a witness that forgot signs nothing", "A restored store is taken to remember all", [
        Swap("tine-sync/src/start.rs", "self.is_current && store.unreadable_feeds()?.is_empty()", "true")]),
    Breakage("a witness signs one history", "A purge drops the last cosigned head", [
        Swap("tine-store/src/clear.rs", "!self.record.has_cosigned()", "true")]),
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
        Swap("tine-sync/src/feed/history.rs", "self.unlinked.is_known_prefix(head.checkpoint())", "false")]),
    Breakage("nothing past a pin counts", "A pin does not shorten what is read", [
        Swap("tine-store/src/identity/membership.rs", "self.pinned_length().or(self.answered)", "None")]),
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
        Swap("tine-sync/src/files.rs", "older.first()", "None::<&(FeedId, u64)>")], "files::files_reach"),
    Breakage("a file goes with its entry", "A purge leaves the files of the feed", [
        Swap("tine-store/src/transaction/leaving.rs", "self.files_of(id, 0..u64::MAX)", "self.files_of(id, 0..0)")],
        "files::files_reach"),
    Breakage("a kill leaves no draft", "A start keeps drafts", [
        Swap("tine-sync/src/start.rs", "store.drafts()", "Vec::new()")],
        "files::files_reach"),
    Breakage("a fork that was shown is proven", "A watcher passes nothing on", [
        Swap("tine-sync/src/watch/feed_watch.rs", "held.any(|held| is_covered_by(announcement, Some(held)))", "true")]),
    Breakage("Order", "A tail does not fetch the grants of its messages", [
        Swap("tine-store/src/record/groups.rs", "self.mode != crate::Mode::Witness", "false")], NODES),
    Breakage("Order", "A reply does not name what its writer has cleared", [
        Swap("tine-store/src/transaction/posting.rs", "record.dropped()", "None::<EntrySummary>")], NODES),
    Breakage("ShutOut", "A revoked device does not make writers change their keys", [
        Swap("tine-store/src/transaction/owners.rs", "hasher.update(&feed.0)", "&mut hasher")], NODES),
    Breakage("ShutOut", "A device joins without naming its identity", [
        Swap("tine/src/manager/rows.rs", "self.own_identity(group)", "None")], NODES),
    Breakage("ShutOut", "A routine change of key counts as a revocation", [
        Swap("tine/src/manager/members.rs", "was_active && record.is_own() && record.fork().is_none()", "false")], NODES),
    Breakage("ShutOut", "Every group passes its past on to newcomers", [
        Swap("tine-store/src/transaction/granting.rs", "post.group.has_history", "true"),
        Swap("tine/src/reading/keys.rs", "key.is_none() && self.has_history()", "key.is_none()")], NODES),
    Breakage("Unasked", "A key that is on two devices welcomes newcomers", [
        Swap("tine/src/manager/maintenance.rs", "self.store.require_record(feed)?.copies() > most", "false")], NODES),
    Breakage("Acknowledged", "An append does not wait for a change of key that is under way", [
        Swap("tine/src/node/append.rs", "self.0.managing.read()", "Box::leak(Box::new(tokio::sync::RwLock::new(()))).read()")], NODES),
    Breakage("Acknowledged", "A file that was sealed for one feed is attached to the next", [
        Swap("tine-store/src/transaction/files.rs", "record.kind == RecordKind::Draft { feed }", "record.is_draft()")], NODES),
    Breakage("Acknowledged", "Bookmarks stay with the feed that set them", [
        Swap("tine/src/node/append.rs", "record.bookmarks_through(&root, of_feed)", "record.bookmarks.clone()")], NODES),
    Breakage("Claims", "A replica is awaited for a member that is empty", [
        Swap("tine/src/progress/wait.rs", "length == 0", "false")], NODES),
    Breakage("Claims", "A tick does not ask whether the member has the key", [
        Swap("tine/src/progress/delivery.rs", "grant.is_for(&member.row.device_key())", "true")], NODES),
    Breakage("Claims", "The reader of a file that does not fit is woken without end", [
        Swap("tine-sync/src/files.rs", "cx.ledger.set_paused(blocked, is_paused)", "true")], NODES),
    Breakage("Managing", "A removal erases what others had answered", [
        Swap("tine/src/manager/members.rs", "draft.is_group() && length.is_none()", "false")], NODES),
    Breakage("Managing", "A recovery takes up nothing from earlier rosters", [
        Swap("tine/src/manager/maintenance.rs", "draft.roster.heeds_earlier", "false")], NODES),
    Breakage("News", "A light node soon gives up dialling for a write", [
        Swap("tine-net/src/radio.rs", "self.unsent_for > 0", "false")], NODES),
    Breakage("News", "A light node soon gives up dialling for a live read", [
        Swap("tine-net/src/radio.rs", "self.waiting.strong_count() > 1", "false")], NODES),
    Breakage("News", "A light manager does not publish its identity", [
        Swap("tine-sync/src/replicator/mod.rs", "self.manages(feed)", "false")], NODES),
    Breakage("Failures", "An import overwrites the secret of a group", [
        Swap("tine/src/node/authoring.rs", "old.root_secret.clone()", "None")], NODES),
    Breakage("Failures", "A recovery that fails leaves its identity followed", [
        Swap("tine/src/tasks.rs", "outcome.is_ok()", "true")], NODES),
    Breakage("Forks", "A sparse node keeps no positional certificate", [
        Swap("tine-store/src/record/mod.rs", "!(tail > 1 && self.is_directory())", "false")], NODES),
    Breakage("Quiet", "A light node dials QUIC while TCP is still under way", [
        Swap("tine-net/src/network/mod.rs", "Dialer::new(settings.is_light)", "Dialer::new(false)")], NODES),
    Breakage("Quiet", "A beat does not count the time that the device slept", [
        Swap("tine-net/src/radio.rs", "self.clock.now().saturating_sub(self.last_beat) > BEAT", "false")], NODES),
]


def broken_sources() -> dict[str, str]:
    """The text of each file that has a breakage, with the switches in it."""
    sources: dict[str, str] = {}
    stale: list[str] = []
    for number, breakage in enumerate(BREAKAGES):
        for file, sound, broken in breakage.swaps:
            original = (ROOT / "crates" / file).read_text()
            if original.count(sound) != 1:
                stale.append(f"{file} has `{sound}` {original.count(sound)} times; update the breakage of '{breakage.promise}'")
            switch = f'std::env::var("TINE_BREAKAGE").is_ok_and(|it| it == "{number}")'
            sources[file] = sources.get(file, original).replace(sound, f"(if {switch} {{ {broken} }} else {{ {sound} }})")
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


@functools.cache
def build(*command: str) -> str:
    """Builds in the copy, and gives the path of the executable."""
    options = ["--profile", "simulate", "--message-format", "json", "--target-dir", str(WORK / "target")]
    messages = subprocess.check_output(["cargo", *command, *options], cwd=WORK / "source", text=True)
    return next(path for line in messages.splitlines() if (path := json.loads(line).get("executable")))


def first_seed_of_nodes(number: int) -> int | None:
    """The first seed of whole nodes that breaks the rule of one breakage."""
    rule = BREAKAGES[number].promise
    command = [build("build", "-p", "tine-sim"), f"0..{MOST_SEEDS}", rule]
    run = subprocess.run(command, env=os.environ | {"TINE_BREAKAGE": str(number)}, capture_output=True, text=True)
    found = re.search(rf"^seed (\d+): {rule}:", run.stdout, re.MULTILINE)
    return int(found[1]) if found else None


def first_seed(number: int) -> int | None:
    """The first seed that breaks the promise of one breakage."""
    if BREAKAGES[number].test == NODES:
        return first_seed_of_nodes(number)
    simulator = build("test", "-p", "tine-sync", "--test", "sim", "--no-run")
    for start in range(0, MOST_SEEDS, SEEDS_PER_RUN):
        settings = {"TINE_BREAKAGE": str(number), "TINE_SEEDS": f"{start}..{start + SEEDS_PER_RUN}", "RUST_BACKTRACE": "0"}
        run = subprocess.run([simulator, BREAKAGES[number].test, "--nocapture"], env=os.environ | settings, capture_output=True, text=True)
        if found := re.search(rf"^broken: {BREAKAGES[number].promise}: first by seed (\d+)", run.stdout, re.MULTILINE):
            return int(found[1])
    return None


def main() -> None:
    sources = broken_sources()
    if sys.argv[1:] == ["--check"]:
        return
    copy_checkout(sources)
    missed = []
    print("| Promise | Breakage | Seed |\n|---|---|---|")
    for number, (promise, description, _, test) in enumerate(BREAKAGES):
        if sys.argv[1:] and promise not in sys.argv[1:] and not (test == NODES and "--nodes" in sys.argv):
            continue
        seed = first_seed(number)
        print(f"| {promise[0].upper() + promise[1:]} | {description} | {'none' if seed is None else seed} |", flush=True)
        if seed is None:
            missed.append(promise)
    if missed:
        sys.exit(f"no seed below {MOST_SEEDS} broke: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
