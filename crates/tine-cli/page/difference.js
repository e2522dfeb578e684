// The first entries that differ in a fork. The daemon says where they differ, and this shows it so that it can be seen.

import { html } from "./dom.js";
import { foreign } from "./parts.js";
import { bytesOf, entriesIn, hex, number, size, visible } from "./words.js";

/** How many bytes are shown on each side of a place in which the entries differ, and how many of the place itself. */
const [AROUND, MARKED] = [40, 160];

/**
 * One branch's first differing entry.
 *
 * @param {Fork} fork
 * @param {0 | 1} side
 * @returns {Child}
 */
export function firstEntry(fork, side) {
  if (!fork.located) {
    const span = { start: fork.agreed_length, end: fork.differ_length };
    return html("p", {}, `It first differs somewhere in ${entriesIn(span)}.`);
  }
  const [branch, other] = side === 0 ? fork.branches : [fork.branches[1], fork.branches[0]];
  const isBinary = fork.branches.some((it) => it.entry?.base64 && !it.encrypted);
  const title = (details = "") => html("small", {}, `Entry ${number(fork.agreed_length)}${details}`);
  if (!branch.entry) return [title(), html("p", {}, "No peer has sent this entry yet.")];
  if (branch.grant) return [title(), html("p", {}, "It is no message, but a new key for the next ones.")];
  if (branch.encrypted) return [title(), html("p", {}, "It is encrypted, and this node lacks the key.")];
  const bytes = bytesOf(branch.entry);
  const text = bytes.length > 0 && marked(branch, other, isBinary);
  if (branch.file) return [title(", a file"), fileFacts(branch.file, other.file), text];
  return [title(`, ${size(bytes.length)}${isBinary ? ", in hex" : ""}`), text || html("p", {}, "It is empty.")];
}

/**
 * @param {FileInfo} file
 * @param {FileInfo} [other] The facts in which it differs are marked.
 */
export function fileFacts(file, other) {
  /** @type {[string, keyof FileInfo, Child][]} */
  const facts = [
    ["Name", "name", foreign(file.name)],
    ["Size", "size", file.size < 1024 ? size(file.size) : `${size(file.size)} (${number(file.size)} bytes)`],
    ["Type", "type", foreign(file.type)],
    ["BLAKE3", "blake3", html("code", {}, file.blake3)],
  ];
  const rows = facts.map(([name, key, value]) => [
    html("dt", {}, name),
    html("dd", {}, other && other[key] !== file[key] ? html("mark", {}, value) : value),
  ]);
  return html("dl", { class: "facts" }, rows);
}

/**
 * An entry with its differing places marked. If it is long, only those are shown until it is opened.
 *
 * @param {Branch} branch
 * @param {Branch} other
 * @param {boolean} isBinary
 */
function marked(branch, other, isBinary) {
  const [bytes, otherBytes] = [bytesOf(branch.entry), bytesOf(other.entry)];
  const spell = isBinary ? (/** @type {Uint8Array} */ part) => hex(part) + (part.length > 0 ? " " : "") : decode;
  // A cut in a text moves back to the start of its character.
  const cutAt = (/** @type {number} */ at) => {
    while (!isBinary && at > 0 && ((bytes[at] ?? 0) & 0xc0) === 0x80) at -= 1;
    return at;
  };
  let isCut = false;

  /** The bytes of a span. Of a long one, only the `first` and the `last` few are kept. */
  const piece = (/** @type {Span} */ { start, end }, first = Infinity, last = 0) => {
    if (end - start <= first + last + AROUND) return spell(bytes.subarray(start, end));
    isCut = true;
    return `${spell(bytes.subarray(start, cutAt(start + first)))} … ${spell(bytes.subarray(cutAt(end - last), end))}`;
  };
  const render = (/** @type {boolean} */ isWhole) => {
    const places = branch.differences ?? [];
    const around = isWhole ? Infinity : AROUND;
    const children = places.flatMap((place, position) => {
      const gap = { start: places[position - 1]?.end ?? 0, end: place.start };
      const text = piece(place, isWhole ? Infinity : MARKED, AROUND);
      const theirs = other.differences?.[position];
      const isHidden =
        !isBinary &&
        theirs &&
        place.end - place.start <= MARKED &&
        looksAlike(text, decode(otherBytes.subarray(theirs.start, theirs.end)));
      const mark = html(
        "mark",
        { title: text === "" && "The other entry has more here" },
        visible(isHidden ? escaped(text) : text),
      );
      return [visible(piece(gap, position === 0 && !isWhole ? 0 : around, AROUND)), mark];
    });
    const rest = { start: places.at(-1)?.end ?? 0, end: bytes.length };
    return html(
      "pre",
      { dir: "auto" },
      children,
      visible(piece(rest, places.length === 0 && !isWhole ? MARKED : around)),
    );
  };

  const excerpt = render(false);
  if (!isCut) return excerpt;
  // An entry may have 8 MiB, so all of it is laid out only on request.
  const ontoggle = (/** @type {Event} */ { target }) => {
    if (target instanceof Element && target.childElementCount === 1) target.append(render(true));
  };
  return [excerpt, html("details", { ontoggle }, html("summary", {}, "Show all of it"))];
}

/** @param {Uint8Array} bytes */
function decode(bytes) {
  return new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
}

/**
 * Whether two texts differ only in spacing, or in how their characters are composed.
 *
 * @param {string} first
 * @param {string} second
 */
function looksAlike(first, second) {
  const [a, b] = [first, second].map((text) => text.normalize("NFKC").replace(/\s+/g, " ").trim());
  return a === b;
}

/** Spells out all but plain letters, and spaces that are not alone between two words. @param {string} text */
function escaped(text) {
  return text.replace(/[^ -~]|(?<=^| ) | $/gu, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}
