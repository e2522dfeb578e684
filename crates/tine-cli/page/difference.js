// The first entries that differ in a fork, shown so that the difference can be seen.

import { html } from "./dom.js";
import { foreign } from "./parts.js";
import { entriesIn, number, size, visible } from "./words.js";

/** How much of a long entry is shown before, and from, the place where the two differ. */
const [BEFORE, FROM] = [60, 240];

/** @param {Payload | null | undefined} payload */
function bytesOf(payload) {
  if (payload?.base64 === undefined) return new TextEncoder().encode(payload?.text ?? "");
  return Uint8Array.from(atob(payload.base64), (byte) => byte.charCodeAt(0));
}

/**
 * Both entries as text that differs visibly. If either is binary, both are in hex, from a little before they differ.
 *
 * @param {(Payload | null)[]} payloads
 */
function spelledOut(payloads) {
  if (payloads.some((payload) => payload?.base64)) {
    const [first, second] = [bytesOf(payloads[0]), bytesOf(payloads[1])];
    let shared = 0;
    while (shared < first.length && first[shared] === second[shared]) shared += 1;
    const around = (/** @type {Uint8Array} */ bytes) => [
      ...bytes.subarray(Math.max(0, shared - BEFORE), shared + FROM),
    ];
    return [first, second].map((bytes) =>
      around(bytes)
        .map((byte) => byte.toString(16).padStart(2, "0"))
        .join(" "),
    );
  }
  const texts = payloads.map((payload) => visible(payload?.text ?? ""));
  const [first, second] = texts.map((text) => text.normalize("NFKC").replace(/\s+/g, " ").trim());
  const escape = (/** @type {string} */ character) => `\\u{${character.codePointAt(0)?.toString(16)}}`;
  return first === second ? texts.map((text) => text.replace(/[^ -~]|(?<=^| ) | $/gu, escape)) : texts;
}

/**
 * Both entries, from a little before the place where they differ, with that part marked.
 *
 * @param {Fork} fork
 * @returns {Child[]}
 */
export function excerpts({ branches }) {
  const [first = "", second = ""] = spelledOut(branches.map((branch) => (branch.encrypted ? null : branch.entry)));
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
export function firstEntry(fork, branch, excerpt) {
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
    `Entry ${number(fork.agreed_length)}${branch.entry && !branch.encrypted && !branch.file ? `, ${size(bytesOf(branch.entry).length)}` : ""}${fork.branches.some((it) => it.entry?.base64 && !it.encrypted) ? ", in hex" : ""}`,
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
