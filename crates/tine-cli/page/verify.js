// Checking a proof file, which is chosen here or dropped anywhere on the page.

import { json, messageOf } from "./api.js";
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
  const picker = html("input", { type: "file", onchange });
  const zone = html(
    "label",
    { class: "dropzone" },
    html("strong", {}, "Drop a proof file here"),
    html("span", {}, "or choose one"),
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
  for (const file of files) {
    const content = await judge(file).catch((error) => [verdictBox("warning", "Not checked", file, messageOf(error))]);
    if (check !== checks) return;
    result.append(...content);
  }
}

/** @param {File} file */
async function judge(file) {
  if (file.size > MAX_SIZE) return [verdictBox("bad", "Proves nothing", file, "No proof is that large.")];
  /** @type {Verdict} */
  const verdict = await json("v1/verify", { method: "POST", body: file });
  if (!verdict.valid) return [verdictBox("bad", "Proves nothing", file, messageOf(verdict.message))];
  const title = verdict.type === "fork" ? "Valid proof of a fork" : "Valid proof";
  return [verdictBox("good", title, file, verdict.message), ...(await drawingOf(file).catch(() => []))];
}

/**
 * Of the proofs that rest on one certificate.
 *
 * @param {File} file
 */
async function drawingOf(file) {
  /** @type {CertifiedProof} */
  const { head, certificate, length, entry } = JSON.parse(await file.text());
  return certificate?.length ? drawCertificate(entry ? entry.index + 1 : (length ?? 0), head, certificate) : [];
}

/**
 * @param {import("./parts.js").Tone} tone
 * @param {string} title
 * @param {File} file
 * @param {string} message
 */
function verdictBox(tone, title, file, message) {
  return html(
    "section",
    { class: `verdict ${tone}` },
    html("h2", {}, title),
    html("small", {}, visible(file.name)),
    html("p", {}, visible(message)),
  );
}
