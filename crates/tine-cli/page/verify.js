// Checking a proof file, which is chosen here or dropped anywhere on the page.

import { json, messageOf } from "./api.js";
import { fileFacts } from "./difference.js";
import { html } from "./dom.js";
import { heading } from "./parts.js";
import { drawCertificate } from "./tree.js";
import { visible } from "./words.js";

/** As the daemon's limit. */
const MAX_SIZE = 48 << 20;

/** It outlives the view, since a file may be dropped on another. */
const result = html("div", { role: "status" });
let checks = 0;

/** @returns {View} */
export function verifyView() {
  const onchange = () => {
    void verify([...(picker.files ?? [])]);
    picker.value = "";
  };
  const picker = html("input", { type: "file", multiple: true, onchange });
  const zone = html(
    "label",
    { class: "dropzone" },
    html("strong", {}, "Drop a proof file here"),
    html("span", {}, "or choose one, or two proofs of position together"),
    picker,
  );
  const details =
    "A proof needs no trust in whoever sent it. It is checked on this machine, and changes nothing on the node.";
  return {
    element: html("div", {}, heading("Verify a proof", details), zone, result),
    // So that the page notices a daemon that has gone.
    refresh: () => json("v1/forks").then(() => {}),
  };
}

export function acceptDroppedProofs() {
  const hasFiles = (/** @type {DragEvent} */ event) => event.dataTransfer?.types.includes("Files");
  addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  addEventListener("drop", (event) => {
    const files = [...(event.dataTransfer?.files ?? [])];
    if (files.length === 0) return;
    event.preventDefault();
    location.hash = "#/verify";
    void verify(files);
  });
}

/** @param {File[]} files */
async function verify(files) {
  const check = ++checks;
  result.replaceChildren();
  /** @type {(Verdict | undefined)[]} */
  const verdicts = [];
  for (const file of files) {
    const { verdict, content } = await judge(file, file.name);
    if (check !== checks) return;
    verdicts.push(verdict);
    result.append(...content);
  }
  if (verdicts.length !== 2 || verdicts.some((verdict) => verdict?.type !== "position")) return;
  const pair = new Blob([`[${(await Promise.all(files.map(textOf))).join(",")}]`]);
  const { content } = await judge(pair, `${files.map((file) => file.name).join(" and ")}, together`);
  if (check === checks) result.prepend(...content);
}

/**
 * Windows may have saved the file as UTF-16.
 *
 * @param {File} file
 */
async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0;
  const isLittleEndian = bytes[0] === 0xff || bytes[1] === 0;
  return new TextDecoder(isBigEndian ? "utf-16be" : isLittleEndian ? "utf-16le" : "utf-8").decode(bytes);
}

/**
 * @param {Blob} proof
 * @param {string} name
 * @returns {Promise<{ verdict?: Verdict, content: Node[] }>}
 */
async function judge(proof, name) {
  if (proof.size > MAX_SIZE) return { content: [verdictBox("bad", "Proves nothing", name, "No proof is that large.")] };
  try {
    /** @type {Verdict} */
    const verdict = await json("v1/verify", { method: "POST", body: proof });
    if (!verdict.valid) return { content: [verdictBox("bad", "Proves nothing", name, messageOf(verdict.message))] };
    const box = verdictBox(...headline(verdict), name, verdict.message, verdict.entry?.file);
    // Only some kinds of proof rest on one certificate.
    const isDrawn = proof instanceof File && ["entry", "prefix"].includes(verdict.type ?? "");
    const drawing = isDrawn ? await drawCertificate(proof).catch(() => undefined) : undefined;
    return { verdict, content: [box, ...(drawing?.parts ?? [])] };
  } catch (error) {
    return { content: [verdictBox("warning", "Not checked", name, messageOf(error))] };
  }
}

/**
 * What a valid proof shows comes first, since that may be bad news.
 *
 * @param {Verdict} verdict
 * @returns {[import("./parts.js").Tone, string]}
 */
function headline({ type, owned }) {
  if (type === "fork") return ["warning", "Valid proof of a fork"];
  if (owned === undefined) return ["good", "Valid proof"];
  return owned
    ? ["good", "The identity owns this entry"]
    : ["warning", "Disowned: the identity does not own this entry"];
}

/**
 * @param {import("./parts.js").Tone} tone
 * @param {string} title
 * @param {string} name
 * @param {string} message
 * @param {FileInfo} [file] The file that the proven entry attaches.
 */
function verdictBox(tone, title, name, message, file) {
  return html(
    "section",
    { class: `verdict ${tone}` },
    html("h2", {}, title),
    html("small", {}, visible(name)),
    html("p", {}, visible(message)),
    file && fileFacts(file),
  );
}
