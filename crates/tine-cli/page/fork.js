// A fork, drawn from top to bottom: what the histories share, where they part, and the two signed heads.

import { Failure, absence, json } from "./api.js";
import { firstEntry } from "./difference.js";
import { html, svg, update } from "./dom.js";
import { badge, card, empty, feedLink, heading } from "./parts.js";
import { age, entries, entriesIn, number, short, shortPeer, visible } from "./words.js";

const NAMES = /** @type {const} */ (["A", "B"]);

/**
 * @param {string} id
 * @returns {View}
 */
export function forkView(id) {
  const element = html("div");
  let shownKey = "";
  return {
    element,
    async refresh() {
      /** @type {Fork | Failure} */
      const fork = await json(`v1/forks/${id}`).catch(absence);
      if (fork instanceof Failure) {
        shownKey = "";
        const advice = ["If somebody has sent you a proof, ", html("a", { href: "#/verify" }, "verify it"), "."];
        return update(
          element,
          heading("No fork is known", "This node holds no proof against that feed."),
          empty(advice),
        );
      }
      /** @type {ForkProof} */
      const proof = await json(`v1/forks/${id}/proof`);
      const key = JSON.stringify([fork, age(fork.found_at)]);
      if (key === shownKey) return;
      shownKey = key;

      const found = fork.source
        ? `This node learned of it ${age(fork.found_at)} through peer ${shortPeer(fork.source)}, which may only have passed the proof on.`
        : `This node found it ${age(fork.found_at)}, in a bundle or in heads that it had kept.`;
      const title = feedLink(id, fork.title.charAt(0).toUpperCase() + fork.title.slice(1));
      const save = html(
        "a",
        { class: "button primary", href: `v1/forks/${id}/proof`, download: `fork-${short(id)}.json` },
        "Save the proof",
      );
      const words = [
        card("What this proves", html("p", { class: "padded" }, meaning(fork))),
        card("What to do", html("ol", { class: "padded steps" }, fork.advice.map(step))),
      ];
      update(
        element,
        heading([title, " has forked"], [fork.settled && [badge("good", "Settled"), " "], found], save),
        picture(fork, proof),
        html("div", { class: "pair" }, words),
      );
    },
  };
}

/**
 * @param {Fork} fork
 * @param {ForkProof} proof
 */
function picture(fork, proof) {
  const pins = fork.pins ?? [];
  const pinsOn = (/** @type {Branch} */ branch) => pins.filter((pin) => branch.pinned_by?.includes(pin.identity));
  const elsewhere = pins.filter(
    (pin) => !pin.on_trunk && !fork.branches.some((branch) => pinsOn(branch).includes(pin)),
  );
  const branches = /** @type {const} */ ([0, 1]).map((side) => {
    const branch = fork.branches[side];
    const holding = branch.shared_length >= branch.length ? "it" : `its first ${entries(branch.shared_length)}`;
    const peers = (branch.peers ?? []).slice(0, 3).map((peer) => html("small", {}, `peer ${shortPeer(peer)} has it`));
    return html(
      "section",
      { class: `branch ${side === 0 ? "first" : "second"}`, "aria-label": `Branch ${NAMES[side]}` },
      html(
        "div",
        { class: "stop" },
        html(
          "h2",
          {},
          `Branch ${NAMES[side]}`,
          branch.held && badge("accent", `This node holds ${holding}`),
          branch.standing === "disowned" && badge("plain", "Disowned"),
        ),
        firstEntry(fork, side),
      ),
      html("div", { class: "track" }, blocks({ start: fork.differ_length, end: branch.length })),
      signedHead(proof.heads[side], peers),
      html("div", { class: "pins" }, pinsOn(branch).map(pinStop)),
    );
  });
  const split = svg(
    "svg",
    { class: "split", viewBox: "0 0 100 10", preserveAspectRatio: "none", "aria-hidden": "true" },
    [
      svg("path", { class: "first", d: "M50 0C50 7 25 3 25 10" }),
      svg("path", { class: "second", d: "M50 0C50 7 75 3 75 10" }),
    ],
  );
  return html(
    "div",
    { class: "card fork" },
    trunk(fork, pins.filter((pin) => pin.on_trunk).map(pinStop)),
    split,
    html("div", { class: "branches" }, branches),
    elsewhere.map(pinStop),
    html("p", { class: "aside" }, fork.holding),
  );
}

/**
 * @param {Fork} fork
 * @param {Child} pins
 */
function trunk({ agreed_length: length, agreed_digest: digest, located }, pins) {
  const span = { start: 0, end: length };
  const shared =
    length === 0
      ? html("h2", {}, located ? "Nothing is shared" : "Nothing is proven to be shared")
      : [html("h2", {}, `Shared: ${entriesIn(span)}`), blocks(span), hash("digest", digest)];
  return html("div", { class: "stop trunk" }, shared, pins);
}

/**
 * A box for each entry, or for the first and the last of many.
 *
 * @param {Span} span
 */
function blocks({ start, end }) {
  if (end <= start) return null;
  const labels =
    end - start <= 4
      ? Array.from({ length: end - start }, (_, at) => number(start + at))
      : [number(start), "…", number(end - 1)];
  return html(
    "div",
    { class: "blocks", role: "img", "aria-label": entriesIn({ start, end }) },
    labels.map((label) => html("span", { class: label === "…" && "gap" }, label)),
  );
}

/**
 * @param {string} name
 * @param {string} digits
 */
function hash(name, digits) {
  return html("small", {}, `${name} `, html("code", { title: digits }, short(digits)));
}

/**
 * @param {SignedHead} head
 * @param {Child} holders
 */
function signedHead({ length, digest, signature }, holders) {
  return html(
    "div",
    { class: "stop head" },
    html("h3", {}, `Signed head of ${entries(length)}`),
    hash("digest", digest),
    hash("signature", signature),
    holders,
  );
}

/** @param {Pin} pin */
function pinStop({ identity, name, length, keeps, next, next_label }) {
  const sequel = next
    ? ["It goes on in ", feedLink(next, next_label || short(next)), "."]
    : "No other feed takes its place.";
  return html(
    "div",
    { class: "stop pin" },
    html("h3", {}, "Pinned by ", feedLink(identity, name ?? short(identity)), ` at ${entries(length)}`),
    html("small", {}, keeps, " ", sequel),
  );
}

/** @param {Fork} fork */
function meaning({ own, located, agreed_length, differ_length }) {
  const where = located
    ? `They first differ at entry ${number(agreed_length)}.`
    : `They differ within their first ${entries(differ_length)}.`;
  return (
    `${own ? "Your key" : "This feed's key"} has signed two histories that cannot both be true. ${where} ` +
    "Anyone can check that with the proof alone, without trusting this node or its peers. " +
    "It does not prove which history came first or is the right one, or who held the key. " +
    "Nor does it prove a lie: a key that was stolen, or used on two devices, does the same."
  );
}

/** @param {Fork["advice"][number]} advice */
function step({ text, commands }) {
  return html(
    "li",
    {},
    visible(text),
    commands &&
      html(
        "pre",
        { class: "commands" },
        commands.map((command) => html("code", {}, command)),
      ),
  );
}
