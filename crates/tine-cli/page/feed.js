// One feed, identity or group: its entries, who has it, and its link.

import { followAgain, purge, unfollow } from "./actions.js";
import { Failure, absence, json } from "./api.js";
import { attention, concernsOf, concernsOfOwnFeeds } from "./attention.js";
import { html, svg, update } from "./dom.js";
import { downloadsOf } from "./downloads.js";
import { entryList } from "./entries.js";
import { fileList } from "./files.js";
import { linkCard } from "./link.js";
import { badge, button, card, empty, feedLink, foreign, heading, progress, prose, stateBadge, table } from "./parts.js";
import {
  age,
  count,
  entries,
  entriesIn,
  indices,
  kindOf,
  labelOf,
  nameOf,
  number,
  roleOf,
  short,
  shortPeer,
  size,
} from "./words.js";

/** The bar of held entries has this many steps, however many runs there are. */
const STEPS = 400;

/**
 * @param {string} id
 * @returns {View}
 */
export function feedView(id) {
  const [top, holding, others] = [html("div"), html("div"), html("div")];
  const [list, files, link] = [entryList(id), fileList(), linkCard(id)];
  const columns = html(
    "div",
    { class: "columns", hidden: true },
    html("div", {}, holding, list.element, files.element),
    html("div", {}, link.element, others),
  );
  /** @type {Feed} */
  let feed;

  function actions() {
    const isOurs = feed.writable || feed.identity?.manager;
    const comesWithIdentity = !feed.identity && feed.name === null && feed.part_of?.length;
    return [
      feed.state === "forked" && html("a", { class: "button", href: `#/fork/${id}` }, "See the fork"),
      !feed.identity &&
        feed.length > 1 &&
        html("a", { class: "button", href: `#/certificate/${id}` }, "Draw a certificate"),
      !isOurs &&
        !comesWithIdentity &&
        (feed.followed
          ? button("Unfollow", () => unfollow(feed))
          : [button("Delete", () => purge(feed)), button("Follow again", () => followAgain(feed))]),
    ];
  }

  return {
    element: html("div", {}, top, columns),
    async refresh() {
      /** @type {Feed | Failure} */
      const answer = await json(`v1/feeds/${id}`).catch(absence);
      columns.hidden = answer instanceof Failure;
      if (answer instanceof Failure) {
        return update(
          top,
          heading("No such feed", "This node does not have it, or no longer does."),
          empty("Go to the ", html("a", { href: "#/" }, "overview"), ", and follow it by its link."),
        );
      }
      feed = answer;
      /** @type {Identity | undefined} */
      const identity = feed.identity && (await json(`v1/identities/${id}`));
      /** @type {Ranges | undefined} */
      const ranges = identity ? undefined : await json(`v1/feeds/${id}/ranges`);
      update(
        top,
        heading(foreign(nameOf(feed)), details(feed), actions()),
        attention([
          ...concernsOf(feed, identity?.roster),
          ...concernsOfOwnFeeds(feed, identity?.feeds.filter((member) => member.own) ?? []),
        ]),
        downloadsOf(id),
      );
      update(holding, identity && members(identity), ranges && heldRanges(feed, ranges));
      update(others, holders(feed), cosignatures(feed));
      await link.refresh(feed);
      await files.refresh(feed, await list.refresh(feed, ranges, identity));
    },
  };
}

/** @param {Feed} feed */
function details(feed) {
  const facts = [
    kindOf(feed),
    roleOf(feed),
    entries(feed.length),
    `${size(feed.bytes + (feed.file_bytes ?? 0))} stored`,
  ];
  const owners = (feed.part_of ?? []).map((part) => [
    " · part of ",
    feedLink(part.identity, part.identity_name ?? short(part.identity)),
  ]);
  return [stateBadge(feed), " ", facts.join(" · "), owners, html("code", { class: "id" }, feed.id)];
}

/** @param {Identity} identity */
function members({ id, feeds, group, manager }) {
  const state = (/** @type {Member} */ member) => {
    const fate = feeds.some((other) => other.continues === member.id) ? "Continued" : group ? "Removed" : "Revoked";
    if (member.pinned !== null) return badge("plain", `${fate} after ${entries(member.pinned)}`);
    return member.forked ? badge("bad", "Forked") : badge("good", "Active");
  };
  const rows = feeds.map((member) => [
    [feedLink(member.id, labelOf(member, feeds)), member.own && html("small", {}, "this node")],
    state(member),
    progress(member.held, member.length),
  ]);
  const advice = manager
    ? `It has no feeds yet. \`tine create NAME --identity ${short(id)}\` makes one.`
    : "It has no feeds yet. Its manager adds them.";
  if (rows.length === 0) return card("Members", empty(prose(advice)));
  const grants = group && html("footer", {}, "Beside messages, these count the entries that hand out keys.");
  return card("Members", [table(["Member", "State", "Entries held"], rows), grants]);
}

/**
 * @param {Feed} feed
 * @param {Ranges} ranges
 */
function heldRanges({ length, held, cleared }, ranges) {
  if (length === 0) return null;
  /** @type {(runs: Span[], style: string) => SVGElement} */
  const path = (runs, style) => {
    const step = (/** @type {number} */ index) => (index * STEPS) / length;
    const boxes = runs.map(
      (run) => `M${Math.floor(step(run.start))} 0H${Math.ceil(step(run.end))}V1H${Math.floor(step(run.start))}z`,
    );
    return svg("path", { class: style, d: [...new Set(boxes)].join("") });
  };
  const bar = svg(
    "svg",
    { class: "ranges", viewBox: `0 0 ${STEPS} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
    path(ranges.cleared, "cleared"),
    path(ranges.held, "held"),
  );
  const listed = (/** @type {Span[]} */ runs) =>
    runs
      .slice(0, 6)
      .map((run, place) => (place === 0 ? entriesIn(run) : indices(run)))
      .join("; ") + (runs.length > 6 ? `; and ${count(runs.length - 6, "more run")}` : "");
  const legend = html(
    "ul",
    { class: "legend" },
    held > 0 && html("li", { class: "held" }, `Held: ${listed(ranges.held)}`),
    cleared > 0 && html("li", { class: "cleared" }, `Cleared: ${listed(ranges.cleared)}`),
    held + cleared < length && html("li", { class: "missing" }, `Not fetched: ${entries(length - held - cleared)}`),
  );
  return card("Held here", html("div", { class: "padded" }, bar, legend));
}

/**
 * @param {Feed} feed
 * @param {FeedPeer} peer
 */
function whatItHas(feed, peer) {
  if (peer.standing === "other_branch") return `Is on another branch, at length ${number(peer.length)}`;
  if (peer.standing !== "confirmed") return `Announces length ${number(peer.length)}, which is not proven yet`;
  const hasFiles = (feed.file_bytes ?? 0) > 0 && (feed.writable || feed.files === "all");
  if (peer.has_all && feed.length > 0) return hasFiles ? "Has every entry and file" : "Has every entry";
  if (peer.has_all) return "Follows it";
  if (peer.confirmed_length >= feed.length)
    return peer.lacks_files ? "Has every entry, but not every file" : "Lacks the newest list of members";
  if (feed.identity) return `Has ${number(peer.confirmed_length)} of its ${entries(feed.length)}`;
  const newest = peer.confirmed_newest.start > 0 && peer.confirmed_newest.end > peer.confirmed_newest.start;
  const runs = [
    peer.confirmed_length > 0 && entriesIn({ start: 0, end: peer.confirmed_length }),
    newest && entriesIn(peer.confirmed_newest),
  ];
  return runs.some(Boolean) ? `Has ${runs.filter(Boolean).join(" and ")}` : "Has no entries";
}

/** @param {Feed} feed */
function holders(feed) {
  const presence = (/** @type {FeedPeer} */ peer) => {
    if (!peer.connected) return badge("plain", `Heard ${age(peer.last_heard)}`);
    if (peer.late) return badge("warning", "Not answering");
    return badge("good", peer.may_hold_more ? "Connected, and may have more by now" : "Connected");
  };
  const items = feed.peers.map((peer) =>
    html(
      "li",
      {},
      html(
        "div",
        {},
        html("code", { title: peer.peer_id }, shortPeer(peer.peer_id)),
        html("small", {}, whatItHas(feed, peer)),
      ),
      presence(peer),
    ),
  );
  const advice = feed.writable
    ? "Nobody else has it yet. Give its link to a mirror or a friend."
    : "No peer that has it is known. Connect to one, or follow a newer link.";
  return card("Who has it", items.length > 0 ? html("ul", { class: "rows" }, items) : empty(advice));
}

/** @param {Feed} feed */
function cosignatures({ cosignatures, quorum }) {
  const items = cosignatures.map(({ witness, length, signed_at }) =>
    html(
      "li",
      {},
      html(
        "div",
        {},
        html("code", { title: witness }, shortPeer(witness)),
        html("small", {}, `Signed length ${number(length)}, ${age(signed_at)}`),
      ),
      quorum?.witnesses.includes(witness) && badge("good", "In the quorum"),
    ),
  );
  const needed =
    quorum &&
    html(
      "footer",
      {},
      `Each new head needs ${quorum.required} of ${count(quorum.witnesses.length, "witness", "witnesses")}.`,
      quorum.not_cosigned && " The present one has too few.",
    );
  const advice = prose("No witness has cosigned it. A node that follows it, and has the option `cosign`, would.");
  return card("Cosignatures", [items.length > 0 ? html("ul", { class: "rows" }, items) : empty(advice), needed]);
}
