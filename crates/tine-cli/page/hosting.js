// The hosts that keep this node's feeds, and the clients whose feeds it keeps.

import { html } from "./dom.js";
import { badge, card, foreign, table } from "./parts.js";
import { age, number, shortPeer, size } from "./words.js";

/** Only so many clients are drawn, which keeps the page quick with thousands. */
const MOST_CLIENTS = 200;

/** What is wrong with a host in each state that needs attention, and the way out. */
const TROUBLE = {
  full: ["is full", "It takes no more of what this node writes. Ask its operator for a larger quota."],
  gone: ["cannot be reached", "It gets what is new when it is back. The list of peers says why the dial has failed."],
  removed: ["has removed this node", "Ask its operator for a new invite."],
  forgotten: ["no longer knows this node", "It may have lost its store. Ask its operator for a new invite."],
};

/**
 * @param {Host} host
 * @returns {import("./attention.js").Concern[]}
 */
export function concernsOfHost({ peer_id, state }) {
  if (state === "ok" || state === "connecting") return [];
  const [what, wayOut] = TROUBLE[state];
  return [{ isGrave: false, what: `The host ${shortPeer(peer_id)} ${what}`, wayOut }];
}

/** @param {Host[]} hosts */
export function hostsCard(hosts) {
  const row = (/** @type {Host} */ host) => [
    html("code", { title: host.peer_id }, shortPeer(host.peer_id)),
    badge(host.state === "ok" ? "good" : "warning", host.state),
    foreign(host.name),
    quotaOf(host),
  ];
  return hosts.length > 0 && card("Hosts", table(["Host", "State", "This node's name there", "Quota"], hosts.map(row)));
}

/**
 * Those that are full come first, and then those that have been away for longest.
 *
 * @param {Client[]} clients
 */
export function clientsCard(clients) {
  const sorted = [...clients].sort((a, b) => Number(b.full) - Number(a.full) || a.last_seen.localeCompare(b.last_seen));
  const row = (/** @type {Client} */ client) => [
    foreign(client.name),
    [size(client.bytes), client.full && [" ", badge("warning", "Full")]],
    quotaOf(client),
    number(client.feeds),
    client.connected ? badge("good", "Connected") : age(client.last_seen),
  ];
  const list = table(["Client", "Stored", "Quota", "Feeds", "Last seen"], sorted.slice(0, MOST_CLIENTS).map(row));
  const more =
    clients.length > MOST_CLIENTS &&
    html("footer", {}, `${number(MOST_CLIENTS)} of ${number(clients.length)}. The command line lists all.`);
  return clients.length > 0 && card("Clients", [list, more]);
}

/** @param {{ quota: number | null }} limits */
function quotaOf({ quota }) {
  return quota === null ? "None" : size(quota);
}
