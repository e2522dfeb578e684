// The node at a glance: what needs attention, its feeds, and its peers.

import { connect, follow } from "./actions.js";
import { json } from "./api.js";
import { attention, concernsOf, concernsOfNode } from "./attention.js";
import { html, update } from "./dom.js";
import { clientsCard, hostsCard } from "./hosting.js";
import { refreshNow } from "./live.js";
import { badge, button, card, empty, feedLink, foreign, heading, progress, prose, stateBadge, table } from "./parts.js";
import { age, count, kindOf, nameOf, number, roleOf, short, shortPeer, size, visible } from "./words.js";

/** Only so many feeds are drawn at first, which keeps the page quick with thousands. */
const PAGE = 50;

const REACHABILITY = {
  unknown: "It is not known yet whether others can dial it.",
  public: "Others can dial it from the internet.",
  local: "Others can dial it on a local network.",
  relayed: "Others reach it through a relay.",
  unreachable: "Others cannot dial it, so it dials them.",
};

const TRANSPORTS = { tcp: "TCP", quic: "QUIC", relay: "a relay" };

/** @returns {View} */
export function overview() {
  /** @type {Feed[]} */
  let feeds = [];
  let limit = PAGE;
  const showsAll = html("input", { type: "checkbox", onchange: refreshNow });
  const [summary, concerns, list, peers] = [html("span"), html("div"), html("div"), html("div")];
  const hosting = html("div");
  const search = html("input", {
    type: "search",
    placeholder: "Search by name or id",
    "aria-label": "Search feeds",
    oninput: () => showFeeds(PAGE),
  });

  /** @param {number} newLimit */
  function showFeeds(newLimit) {
    limit = newLimit;
    const words = search.value.trim().toLowerCase();
    const found = words
      ? feeds.filter((feed) => nameOf(feed).toLowerCase().includes(words) || feed.id.startsWith(words))
      : feeds;
    search.hidden = feeds.length === 0;
    const more = found.length > limit && button("Show more", () => showFeeds(limit + 4 * PAGE));
    update(
      list,
      feeds.length === 0 &&
        empty(prose("No feeds yet. Follow somebody's link, or run `tine create NAME` to write a feed of your own.")),
      feeds.length > 0 &&
        found.length === 0 &&
        empty("No feed has that in its name, or at the start of its id. Try fewer letters."),
      found.length > 0 &&
        table(
          ["Name", "State", "Role", "Entries held", "Copies on peers"],
          found.slice(0, limit).map((feed) => feedRow(feed, feeds)),
        ),
      more && html("footer", {}, `${number(limit)} of ${number(found.length)}`, more),
    );
  }

  const actions = [button("Connect to a peer", connect), button("Follow a link", follow, "primary")];
  return {
    element: html(
      "div",
      {},
      heading("This node", summary, actions),
      concerns,
      card(
        "Feeds",
        [
          list,
          html(
            "footer",
            {},
            html("label", { class: "option" }, showsAll, "Also list those that are no longer followed"),
          ),
        ],
        search,
      ),
      hosting,
      card("Peers", peers),
    ),
    async refresh() {
      /** @type {Status} */
      const status = await json("v1/status");
      feeds = listed(showsAll.checked ? await json("v1/feeds?all=true") : status.feeds);
      update(summary, summaryOf(status, feeds));
      update(concerns, attention(concernsOfNode(status)));
      // A daemon of an older release has no such route.
      update(hosting, hostsCard(status.hosts ?? []), clientsCard(await json("v1/host/clients").catch(() => [])));
      update(peers, peerList(status));
      showFeeds(limit);
    },
  };
}

/**
 * Those that need attention come first. The feeds that only list an identity's members are left out.
 *
 * @param {Feed[]} feeds
 */
function listed(feeds) {
  const isInner = (/** @type {Feed} */ feed) =>
    feed.name === null && feed.part_of?.every((part) => part.role !== "member") && !feed.identity;
  const troubled = new Set(feeds.filter((feed) => concernsOf(feed).length > 0));
  return [...troubled, ...feeds.filter((feed) => !troubled.has(feed) && !isInner(feed))];
}

/**
 * @param {Status} status
 * @param {Feed[]} feeds
 */
function summaryOf(status, feeds) {
  return `${count(feeds.length, "feed")}, ${size(status.stored_bytes ?? 0)} stored, ${count(status.peers.length, "peer")}. ${REACHABILITY[status.reachability]}`;
}

/**
 * @param {Feed} feed
 * @param {Feed[]} all
 */
function feedRow(feed, all) {
  const ownerId = feed.part_of?.find((part) => part.role === "member")?.identity;
  const owner = ownerId && all.find((it) => it.id === ownerId);
  const place = feed.identity ? ` of ${count(feed.identity.feeds, "feed")}` : owner && [" in ", foreign(nameOf(owner))];
  const note = html("small", {}, kindOf(feed), place, ` · ${short(feed.id)}`);
  return [
    [feedLink(feed.id, nameOf(feed)), note],
    stateBadge(feed),
    roleOf(feed),
    progress(feed.held, feed.length),
    copiesOf(feed),
  ];
}

/**
 * By the peers' last word.
 *
 * @param {Feed} feed
 */
function copiesOf(feed) {
  if (feed.length === 0) return "–";
  const copies = feed.peers.filter((peer) => peer.has_all);
  if (copies.length === 0) return feed.writable || feed.identity?.manager ? badge("warning", "None") : "None";
  const away = copies.filter((peer) => !peer.connected).length;
  return away > 0 ? `${copies.length} (${away} away)` : String(copies.length);
}

/** @param {string} address */
function withoutId(address) {
  return html("code", {}, visible(address.replace(/\/p2p\/\w+$/, "")));
}

/** @param {Status} status */
function peerList(status) {
  const name = (/** @type {string} */ id) => html("code", { title: id }, shortPeer(id));
  const connected = status.peers.map((peer) => [
    name(peer.peer_id),
    badge("good", "Connected"),
    `${peer.inbound ? "It dialled us" : "We dialled it"} by ${TRANSPORTS[peer.transport]}, ${age(peer.since)}`,
    withoutId(peer.address),
  ]);
  const redialled = status.redialling.map((address) => {
    const [id, failure] = [
      /\/p2p\/(\w+)$/.exec(address)?.[1],
      status.dial_failures?.find((it) => it.address === address),
    ];
    return [
      id ? name(id) : "Not known yet",
      badge("warning", "Redialling"),
      failure ? ["Failed: ", foreign(failure.cause)] : "Not reached yet",
      withoutId(address),
    ];
  });
  const rows = [...connected, ...redialled];
  const own = status.addresses.map((address) => html("code", {}, visible(address)));
  return [
    rows.length > 0
      ? table(["Peer", "State", "How", "Address"], rows)
      : empty("No peers yet. Following a link connects to its peers. You can also connect to an address."),
    own.length > 0 && html("footer", { class: "addresses" }, "This node listens at", own),
  ];
}
