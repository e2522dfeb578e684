// A fork, drawn from top to bottom: what the histories share, where they part, and the two signed heads.

import { Failure, json, refusal } from "./api.js";
import { html, svg, update } from "./dom.js";
import { badge, card, empty, feedLink, foreign, heading, prose } from "./parts.js";
import { age, entries, entriesIn, nameOf, number, readable, short, shortPeer, size } from "./words.js";

const NAMES = /** @type {const} */ (["A", "B"]);
/** How much of a long entry is shown before, and from, the place where the two differ. */
const [BEFORE, FROM] = [60, 240];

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

/**
 * Both entries, from a little before the place where they differ, with that part marked.
 *
 * @param {Fork} fork
 * @returns {Child[]}
 */
function excerpts({ branches }) {
  const [first = "", second = ""] = branches.map((branch) =>
    branch.entry && !branch.encrypted ? readable(branch.entry) : "",
  );
  const isKnown = branches.every((branch) => branch.entry && !branch.encrypted);
  let [start, tail] = [0, 0];
  while (start < first.length && first[start] === second[start]) start += 1;
  // Marks begin and end at whole words, which also keeps the halves of an emoji together.
  start = Math.max(first.lastIndexOf(" ", start - 1) + 1, start - BEFORE / 2, 0);
  while (tail < Math.min(first.length, second.length) - start && first.at(-1 - tail) === second.at(-1 - tail))
    tail += 1;
  while (tail > 0 && /[\p{L}\p{N}\p{Cs}]/u.test(first.at(-tail) ?? "")) tail -= 1;

  return [first, second].map((text) => {
    const [from, to] = [Math.max(0, start - BEFORE), Math.min(text.length, start + FROM)];
    const end = Math.min(to, text.length - tail);
    const middle = text.slice(start, end);
    return [
      from > 0 && "…",
      text.slice(from, start),
      isKnown && middle ? html("mark", {}, middle) : middle,
      text.slice(end, to),
      to < text.length && "…",
    ];
  });
}

/**
 * @param {Fork} fork
 * @param {Branch} branch
 * @param {Child} excerpt
 */
function firstEntry(fork, branch, excerpt) {
  if (!fork.located) {
    return html(
      "p",
      {},
      `It first differs somewhere in ${entriesIn({ start: fork.agreed_length, end: fork.differ_length })}.`,
    );
  }
  const title = html(
    "small",
    {},
    `Entry ${number(fork.agreed_length)}${branch.entry?.base64 && !branch.encrypted ? ", in hex" : ""}`,
  );
  if (!branch.entry) return [title, html("p", {}, "No peer has sent this entry yet.")];
  if (branch.encrypted) return [title, html("p", {}, "It is encrypted, and cannot be shown here.")];
  if (branch.file) {
    const { name, size: bytes, blake3 } = branch.file;
    const file = html(
      "p",
      {},
      "The file ",
      foreign(name),
      ` of ${size(bytes)}, whose hash starts with `,
      html("code", {}, blake3.slice(0, 12)),
      ".",
    );
    return [title, file, branch.entry.text !== "" && html("pre", { dir: "auto" }, excerpt)];
  }
  return [title, branch.entry.text === "" ? html("p", {}, "It is empty.") : html("pre", { dir: "auto" }, excerpt)];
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
  if (!fork.located) steps.push("To find the exact entry, connect to a peer on the other branch.");
  return prose(steps.join(" "));
}
