// A fork, drawn from top to bottom: what the histories share, where they part, and the two signed heads.

import { Failure, json, refusal } from "./api.js";
import { excerpts, firstEntry } from "./difference.js";
import { html, svg, update } from "./dom.js";
import { badge, card, empty, feedLink, foreign, heading, prose } from "./parts.js";
import { age, entries, entriesIn, nameOf, number, short, shortPeer } from "./words.js";

const NAMES = /** @type {const} */ (["A", "B"]);

/** @typedef {{ identity: Identity, length: number, next: Member | undefined }} Pin */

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
      const fork = await json(`v1/forks/${id}`).catch(refusal);
      if (fork instanceof Failure) {
        shownKey = "";
        const advice = ["If somebody has sent you a proof, ", html("a", { href: "#/verify" }, "verify it"), "."];
        return update(
          element,
          heading("No fork is known", "This node holds no proof against that feed."),
          empty(advice),
        );
      }
      /** @type {[Feed, ForkProof, Pin[]]} */
      const [feed, proof, pins] = await Promise.all([
        json(`v1/feeds/${id}`),
        json(`v1/forks/${id}/proof`),
        pinsOf(fork),
      ]);
      const key = JSON.stringify([fork, nameOf(feed), pins, age(fork.found_at)]);
      if (key === shownKey) return;
      shownKey = key;

      const found = `Found ${age(fork.found_at)}, ${fork.source ? `through peer ${shortPeer(fork.source)}` : "by this node itself or in a file"}.`;
      const save = html(
        "a",
        { class: "button primary", href: `v1/forks/${id}/proof`, download: `fork-${short(id)}.json` },
        "Save the proof",
      );
      const words = [
        card("What this proves", html("p", { class: "padded" }, meaning(fork))),
        card("What to do", html("p", { class: "padded" }, advice(fork, pins))),
      ];
      update(
        element,
        heading([feedLink(id, nameOf(feed)), " has forked"], found, save),
        picture(fork, proof, pins),
        html("div", { class: "pair" }, words),
      );
    },
  };
}

/**
 * @param {Fork} fork
 * @returns {Promise<Pin[]>}
 */
function pinsOf(fork) {
  const pinned = (fork.part_of ?? []).filter((part) => part.pinned !== null);
  return Promise.all(
    pinned.map(async (part) => {
      /** @type {Identity} */
      const identity = await json(`v1/identities/${part.identity}`);
      return {
        identity,
        length: part.pinned ?? 0,
        next: identity.feeds.find((member) => member.continues === fork.feed),
      };
    }),
  );
}

/**
 * @param {Fork} fork
 * @param {ForkProof} proof
 * @param {Pin[]} pins
 */
function picture(fork, proof, pins) {
  const pinsOn = (/** @type {Branch} */ branch) => pins.filter((pin) => branch.pinned_by?.includes(pin.identity.id));
  const elsewhere = pins.filter((pin) => !fork.branches.some((branch) => pinsOn(branch).includes(pin)));
  const texts = excerpts(fork);
  const branches = /** @type {const} */ ([0, 1]).map((side) => {
    const branch = fork.branches[side];
    const isDisowned = pinsOn(branch).length === 0 && elsewhere.length < pins.length;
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
          branch.held && badge("accent", "This node holds it"),
          isDisowned && badge("plain", "Disowned"),
        ),
        firstEntry(fork, branch, texts[side]),
      ),
      html("div", { class: "track" }, blocks({ start: fork.differ_length, end: branch.length })),
      signedHead(proof.heads[side]),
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
  const isOnNeither = !fork.branches.some((branch) => branch.held);
  return html(
    "div",
    { class: "card fork" },
    trunk(fork),
    split,
    html("div", { class: "branches" }, branches),
    elsewhere.map(pinStop),
    isOnNeither &&
      html(
        "p",
        { class: "aside" },
        fork.length > 0
          ? `This node's copy, of ${entries(fork.length)}, is not shown to be on either branch.`
          : "This node holds nothing of the feed.",
      ),
  );
}

/** @param {Fork} fork */
function trunk({ agreed_length: length, agreed_digest: digest, located }) {
  if (length === 0) {
    return html(
      "div",
      { class: "stop trunk" },
      html("h2", {}, located ? "Nothing is shared" : "Nothing is proven to be shared"),
    );
  }
  const span = { start: 0, end: length };
  return html(
    "div",
    { class: "stop trunk" },
    html("h2", {}, `Shared: ${entriesIn(span)}`),
    blocks(span),
    hash("digest", digest),
  );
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

/** @param {SignedHead} head */
function signedHead({ length, digest, signature }) {
  return html(
    "div",
    { class: "stop head" },
    html("h3", {}, `Signed head of ${entries(length)}`),
    hash("digest", digest),
    hash("signature", signature),
  );
}

/** @param {Pin} pin */
function pinStop({ identity, length, next }) {
  const owner = feedLink(identity.id, identity.name ?? short(identity.id));
  const sequel = next
    ? ["It goes on in ", feedLink(next.id, next.label || short(next.id)), "."]
    : "No other feed takes its place.";
  return html(
    "div",
    { class: "stop pin" },
    html("h3", {}, "Pinned by ", owner, ` at ${entries(length)}`),
    html("small", {}, sequel),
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

/**
 * @param {Fork} fork
 * @param {Pin[]} pins
 * @returns {Child}
 */
function advice(fork, pins) {
  const [pin] = pins;
  if (pin) {
    const owner = pin.identity.name ?? short(pin.identity.id);
    return [
      "Nothing more: ",
      foreign(owner),
      " has chosen which entries count, and each follower takes that over when it hears of it. Read them through ",
      feedLink(pin.identity.id, owner),
      ". The proof stays on record.",
    ];
  }
  const member = fork.part_of?.find((part) => part.role === "member");
  const command = `\`tine identity continue ${member ? short(member.identity) : "IDENTITY"} ${short(fork.feed)} --name NEW\``;
  const steps = [
    `Do not rely on the entries from ${number(fork.agreed_length)} on. They stay readable, and the feed grows no more.`,
  ];
  if (fork.part_of?.some((part) => part.role === "roster"))
    steps.push(
      "It lists an identity's members, so its owner must run `tine identity recover`, or `tine group recover`.",
    );
  else if (member) steps.push(`The manager of its identity can choose a branch and go on, with ${command}.`);
  else if (fork.own) steps.push(`To go on, run \`tine identity create IDENTITY\` and then ${command}.`);
  else steps.push("Send its author the proof, and ask for a new link.");
  if (!fork.located)
    steps.push("To find the exact entry, a node that holds all of one branch must connect to a peer on the other.");
  return prose(steps.join(" "));
}
