// What needs the user's attention, and the way out of each. Commands name a feed by its id, which is safe in a shell.

import { html } from "./dom.js";
import { concernsOfHost } from "./hosting.js";
import { feedLink, prose } from "./parts.js";
import { count, nameOf, short, shortPeer, visible } from "./words.js";

const MOST_SHOWN = 6;

/** @typedef {{ isGrave: boolean, what: Child, wayOut: Child, link?: { label: string, href: string } }} Concern */

/**
 * @param {Feed} feed
 * @param {string | null} [roster] The roster of an identity, if its fork is to be linked.
 * @returns {Concern[]}
 */
export function concernsOf(feed, roster) {
  /** @type {Concern[]} */
  const concerns = [];
  /** @type {(isGrave: boolean, what: string, wayOut: Child, link?: Concern["link"]) => void} */
  const add = (isGrave, what, wayOut, link) => {
    concerns.push({ isGrave, what: [feedLink(feed.id, nameOf(feed)), ` ${what}`], wayOut, link });
  };
  const id = short(feed.id);

  if (feed.state === "forked" && !feed.fork_settled) {
    const who = feed.writable ? "Your key has" : "Its author has";
    add(true, "has forked", `${who} signed two different histories. Do not rely on the disputed entries.`, {
      label: "See the fork",
      href: `#/fork/${feed.id}`,
    });
  }
  if (feed.recovery) {
    const advice = `Connect to a peer that follows it. Only if you are sure that this node has every entry, run \`tine unlock ${id} --force\`.`;
    add(false, "is recovering, and takes no appends", [
      `It is waiting for ${feed.recovery.waiting_for}. `,
      prose(advice),
    ]);
  }
  // A member shares the quota and the quorum of its identity, which is reported in its place.
  const hasOwnSettings = feed.name !== null || feed.identity !== undefined || !feed.part_of?.length;
  if (feed.paused && hasOwnSettings) {
    const wayOut = feed.paused_by_store
      ? "That option is in the node's config.toml, which it reads again on SIGHUP."
      : `\`tine follow ${id} --quota SIZE\` sets its own quota.`;
    add(false, "is paused by a quota", prose(`Fetching has stopped, since ${feed.paused}. ${wayOut}`));
  }
  if (feed.quorum?.not_cosigned && hasOwnSettings) {
    const reason = "Too few of its witnesses have cosigned its present head. A quorum applies only to later heads.";
    add(false, "is not cosigned", reason);
  }
  if (feed.quorum?.waiting_for && hasOwnSettings) {
    add(
      false,
      "is waiting for its witnesses",
      `It needs ${feed.quorum.waiting_for}. Check that they run, and follow this feed.`,
    );
  }
  if (feed.identity?.state === "pending") {
    add(
      false,
      "is pending",
      "Its newest list of members has not come, or is not valid. Connect to a peer that follows it.",
    );
  }
  if (feed.identity?.state === "contested") {
    const reason = "Its list of members has forked, so nothing new counts until its owner recovers it.";
    add(true, "is contested", reason, roster ? { label: "See the fork", href: `#/fork/${roster}` } : undefined);
  }
  if (feed.identity?.state === "dead") {
    add(true, "is dead", "Its recovery words are stolen, so nothing new counts. Ask its owner for a new link.");
  }
  return concerns;
}

/**
 * @param {Feed} owner An identity or a group.
 * @param {{ pinned: number | null }[]} own The feeds in it that this node writes.
 * @returns {Concern[]}
 */
export function concernsOfOwnFeeds(owner, own) {
  if (owner.identity?.manager || own.length === 0 || own.some((feed) => feed.pinned === null)) return [];
  const [what, loss] = owner.identity?.group
    ? ["has removed this node", "It can neither write there nor read what is new."]
    : ["has revoked this device", "What it writes no longer counts."];
  const wayOut = `${loss} Ask the manager for an invite.`;
  return [{ isGrave: false, what: [feedLink(owner.id, nameOf(owner)), ` ${what}`], wayOut }];
}

/**
 * @param {Status} status
 * @returns {Concern[]}
 */
export function concernsOfNode(status) {
  /** @type {Concern[]} */
  const concerns = [];
  if (status.storage_error) {
    const wayOut = [
      visible(`Appends fail and fetching is paused: ${status.storage_error}. `),
      prose("`tine check` looks for damage, and `tine compact` gives space back."),
    ];
    concerns.push({ isGrave: true, what: "Nothing can be stored", wayOut });
  }
  if (status.cosign_error) {
    concerns.push({
      isGrave: true,
      what: "This node has stopped cosigning",
      wayOut: `That is because ${status.cosign_error}.`,
    });
  }
  if (status.light && status.peers.length > 0 && !status.light.watchers.some((watcher) => watcher.independent)) {
    const effect = status.light.uses_shards
      ? "It has fallen back to shards, which takes more data."
      : "A fork may go unseen.";
    const wayOut = prose(`${effect} Connect to another daemon, or give it the option \`bootstrap\`.`);
    concerns.push({ isGrave: false, what: "No independent peer watches for this light node", wayOut });
  }
  concerns.push(...(status.hosts ?? []).flatMap(concernsOfHost));
  for (const peer of status.cloned_peers ?? []) {
    const wayOut = prose("They keep replacing each other. Remove `node.key` from the home of one.");
    concerns.push({ isGrave: false, what: `Two nodes have the key of ${shortPeer(peer)}`, wayOut });
  }
  if (status.peers.length === 0 && status.dial_failures?.length) {
    const wayOut =
      "Check this machine's network, and that those peers run. The list of peers says why each dial has failed.";
    concerns.push({ isGrave: false, what: "No peer can be reached", wayOut });
  }
  const ownParts = status.feeds.flatMap((feed) => (feed.writable && feed.part_of) || []);
  for (const owner of status.feeds.filter((feed) => feed.identity)) {
    concerns.push(
      ...concernsOfOwnFeeds(
        owner,
        ownParts.filter((part) => part.identity === owner.id),
      ),
    );
  }
  return [...concerns, ...status.feeds.flatMap((feed) => concernsOf(feed))];
}

/** @param {Concern[]} concerns */
export function attention(concerns) {
  if (concerns.length === 0) return null;
  const shown = concerns.toSorted((a, b) => Number(b.isGrave) - Number(a.isGrave)).slice(0, MOST_SHOWN);
  const items = shown.map(({ isGrave, what, wayOut, link }) =>
    html(
      "li",
      { class: isGrave ? "bad" : "warning" },
      html("div", {}, html("h3", {}, what), html("p", {}, wayOut)),
      link && html("a", { class: "button", href: link.href }, link.label),
    ),
  );
  const rest = concerns.length - shown.length;
  return html(
    "section",
    { class: "attention", "aria-label": "Needs attention" },
    html("h2", {}, "Needs attention"),
    html("ul", {}, items),
    rest > 0 && html("p", {}, `And ${count(rest, "other")}. Feeds that need attention come first in the list below.`),
  );
}
