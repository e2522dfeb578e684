// Saving a file. A browser does not say why a download has failed, so the node fetches all of the file first.

import { messageOf, request } from "./api.js";
import { html } from "./dom.js";
import { refreshNow } from "./live.js";
import { button, foreign, meter } from "./parts.js";
import { size, visible } from "./words.js";

const REDRAW_PAUSE = 300;

/** @typedef {{ feed: string, file: FileInfo, received: number, failure?: string, stop: AbortController }} Download */

/** The downloads that are under way or have failed, by route. They outlive the view. @type {Map<string, Download>} */
const downloads = new Map();

/**
 * A member's file is asked of its identity, which may have pinned another branch than the member's feed is on.
 *
 * @param {Feed} feed
 * @param {{ feed?: string, index: number }} entry
 * @param {string} [suffix]
 */
export function routeOf(feed, entry, suffix = "") {
  return `v1/feeds/${feed.id}/files/${entry.index}${suffix}${feed.identity ? `?member=${entry.feed}` : ""}`;
}

/**
 * @param {string} route
 * @param {number} seconds
 */
export function withTimeout(route, seconds) {
  return `${route}${route.includes("?") ? "&" : "?"}timeout=${seconds}`;
}

/**
 * @param {Feed} feed
 * @param {{ feed?: string, index: number }} entry
 * @param {FileInfo} file
 */
export function fileLink(feed, entry, file) {
  const href = routeOf(feed, entry);
  const onclick = (/** @type {Event} */ event) => {
    event.preventDefault();
    void save(href, feed.id, file);
  };
  const link = html("a", { href, download: true, onclick }, foreign(file.name || "file"));
  return html("span", { class: "file" }, link, ` ${size(file.size)}`);
}

/**
 * @param {string} route
 * @param {string} feed
 * @param {FileInfo} file
 */
async function save(route, feed, file) {
  const earlier = downloads.get(route);
  if (earlier && !earlier.failure) return;
  /** @type {Download} */
  const download = { feed, file, received: 0, stop: new AbortController() };
  downloads.set(route, download);
  const redraws = setInterval(refreshNow, REDRAW_PAUSE);
  try {
    await fetchToNode(route, download);
    downloads.delete(route);
    html("a", { href: route, download: true }).click();
  } catch (error) {
    download.failure = messageOf(error);
  }
  clearInterval(redraws);
  refreshNow();
}

/**
 * Reads a file to its end and keeps none of it, so that the node holds it all.
 *
 * @param {string} route
 * @param {Download} download
 */
async function fetchToNode(route, download) {
  const { signal } = download.stop;
  while (download.received < download.file.size) {
    const response = await request(route, { signal, headers: { Range: `bytes=${download.received}-` } });
    const parts = response.body?.getReader();
    try {
      for (let part; (part = (await parts?.read())?.value);) download.received += part.length;
    } catch {
      // An answer that is cut short does not say why. Asking briefly for the next byte does, unless that has come.
      const next = { Range: `bytes=${download.received}-${download.received}` };
      await request(withTimeout(route, 1), { signal, headers: next });
    }
  }
}

/**
 * How far each download of a feed has come, or why it has failed.
 *
 * @param {string} feed
 */
export function downloadsOf(feed) {
  const item = (/** @type {[string, Download]} */ [route, { file, received, failure, stop }]) => {
    const dismiss = () => {
      stop.abort();
      downloads.delete(route);
      refreshNow();
    };
    const name = foreign(file.name || "file");
    const progress = html(
      "span",
      { class: "progress" },
      meter(received, file.size),
      `${size(received)} of ${size(file.size)}`,
    );
    return html(
      "li",
      { class: failure ? "bad" : "plain" },
      html(
        "div",
        {},
        html("h3", {}, failure ? [name, " was not saved"] : ["Fetching ", name]),
        html("p", {}, progress),
        failure && html("p", {}, visible(failure)),
      ),
      failure && button("Try again", () => void save(route, feed, file)),
      button(failure ? "Dismiss" : "Stop", dismiss),
    );
  };
  const items = [...downloads].filter(([, download]) => download.feed === feed).map(item);
  return items.length > 0 && html("section", { class: "attention", "aria-label": "Downloads" }, html("ul", {}, items));
}
