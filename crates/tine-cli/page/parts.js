// The small pieces that several views are made of.

import { html, svg } from "./dom.js";
import { number, visible } from "./words.js";

/** @typedef {"good" | "warning" | "bad" | "plain" | "accent"} Tone */

/** @param {string} text Somebody's name or label, which must not change the direction of the text around it. */
export function foreign(text) {
  return html("bdi", {}, visible(text));
}

/** @param {string} text One of our own sentences, in which backticks mark a command. */
export function prose(text) {
  return text.split("`").map((piece, position) => (position % 2 === 1 ? html("code", {}, piece) : piece));
}

/**
 * @param {Tone} tone
 * @param {Child} text
 */
export function badge(tone, text) {
  return html("span", { class: `badge ${tone}` }, text);
}

/** @param {Feed} feed */
export function stateBadge(feed) {
  const isPinned = feed.part_of?.some((part) => part.pinned !== null);
  if (feed.state === "forked") return feed.fork_settled ? badge("plain", "Forked, settled") : badge("bad", "Forked");
  if (feed.state === "recovering") return badge("warning", "Recovering");
  if (feed.identity?.state === "pending") return badge("warning", "Pending");
  if (feed.identity?.state === "contested") return badge("bad", "Contested");
  if (feed.identity?.state === "dead") return badge("bad", "Dead");
  if (!feed.followed) return badge("plain", "Not followed");
  if (feed.paused) return badge("warning", "Paused");
  if (feed.quorum?.not_cosigned) return badge("warning", "Not cosigned");
  if (feed.quorum?.waiting_for) return badge("warning", "Waiting");
  if (isPinned) return badge("plain", "Pinned");
  if (!feed.writable && !feed.identity && feed.length === 0 && feed.peers.length === 0)
    return badge("plain", "No peer yet");
  const isBehind = feed.mode === "full" && feed.held + feed.cleared < feed.length;
  return isBehind ? badge("plain", "Fetching") : badge("good", "OK");
}

/**
 * @param {number} part
 * @param {number} whole
 */
export function meter(part, whole) {
  const share = whole === 0 ? 0 : Math.min(100, (100 * part) / whole);
  return svg("svg", { class: "meter", "aria-hidden": "true" }, svg("rect", { width: `${share}%`, height: "100%" }));
}

/**
 * @param {number} held
 * @param {number} length
 */
export function progress(held, length) {
  const words = held === length ? number(length) : `${number(held)} of ${number(length)}`;
  return html("span", { class: "progress" }, meter(held, length), words);
}

/**
 * @param {string} title
 * @param {Child} content
 * @param {Child} [tools] They stand beside the title.
 */
export function card(title, content, tools) {
  return html(
    "section",
    { class: "card", "aria-label": title },
    html("header", {}, html("h2", {}, title), tools),
    content,
  );
}

/**
 * On a phone, each row becomes a block, and each cell is labelled with its heading.
 *
 * @param {string[]} headings
 * @param {Child[][]} rows
 */
export function table(headings, rows) {
  const cells = (/** @type {Child[]} */ row) =>
    row.map((cell, at) => html("td", { "data-heading": headings[at] }, cell));
  return html(
    "table",
    {},
    html(
      "thead",
      {},
      html(
        "tr",
        {},
        headings.map((heading) => html("th", { scope: "col" }, heading)),
      ),
    ),
    html(
      "tbody",
      {},
      rows.map((row) => html("tr", {}, cells(row))),
    ),
  );
}

/** @param {Child[]} advice What to do next. */
export function empty(...advice) {
  return html("p", { class: "empty" }, advice);
}

/**
 * @param {string} label
 * @param {() => void} action
 * @param {string} [style]
 */
export function button(label, action, style = "") {
  return html("button", { type: "button", class: style, "data-action": label, onclick: action }, label);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return html("label", { class: "field" }, html("span", {}, label), control);
}

/**
 * @param {Child} title
 * @param {Child} details
 * @param {Child} [actions]
 */
export function heading(title, details, actions) {
  const words = html("div", {}, html("h1", {}, title), html("p", {}, details));
  return html("header", { class: "heading" }, words, html("div", { class: "actions" }, actions));
}

/**
 * @param {string} id
 * @param {string} name
 */
export function feedLink(id, name) {
  return html("a", { href: `#/feed/${id}` }, foreign(name));
}

/** @param {Child[]} message */
export function toast(...message) {
  const note = html("p", {}, message);
  document.getElementById("toast")?.replaceChildren(note);
  setTimeout(() => note.remove(), 5000);
}
