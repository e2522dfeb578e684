// The files of a feed: those that this node holds something of, and those of the entries that are shown.

import { Failure, json, refusal } from "./api.js";
import { html, update } from "./dom.js";
import { fileLink, routeOf, withTimeout } from "./downloads.js";
import { badge, card, table } from "./parts.js";
import { count, number, size } from "./words.js";

const MOST_SHOWN = 20;

export function fileList() {
  const element = html("div");
  /** What the entry of each file says, by its route. @type {Map<string, FileInfo | Failure>} */
  const described = new Map();

  /**
   * @param {Feed} feed
   * @param {HeldFile} file
   */
  async function row(feed, file) {
    const { index, bytes, complete } = file;
    const route = withTimeout(routeOf(feed, file, "/info"), 0.5);
    const info =
      described.get(route) ??
      (await json(route).then((answer) => /** @type {{ file: FileInfo }} */ (answer).file, refusal));
    described.set(route, info);
    const isWhole = complete || (!(info instanceof Failure) && info.size === 0);
    const state = isWhole ? badge("good", "All of it") : badge("plain", bytes > 0 ? size(bytes) : "Nothing yet");
    return [
      info instanceof Failure ? `A file that this node cannot open` : fileLink(feed, file, info),
      number(index),
      state,
    ];
  }

  /**
   * @param {Feed} feed
   * @param {Entry[]} shown
   */
  async function refresh(feed, shown) {
    /** @type {HeldFile[]} */
    const known = await json(`v1/feeds/${feed.id}/files`);
    const attached = shown
      .filter((entry) => entry.file)
      .map((entry) => ({ feed: entry.feed ?? feed.id, index: entry.index, bytes: 0, complete: false }));
    const unopened = attached.filter((file) => !known.some((it) => it.feed === file.feed && it.index === file.index));
    const files = [...known, ...unopened].sort((a, b) => b.index - a.index);
    const rows = await Promise.all(files.slice(0, MOST_SHOWN).map((file) => row(feed, file)));
    const policy = feed.files === "all" ? "This node fetches every file." : "A file is fetched when it is opened.";
    const rest = files.length > rows.length ? ` Not listed: ${count(files.length - rows.length, "older file")}.` : "";
    update(
      element,
      rows.length > 0 &&
        card("Files", [table(["File", "Entry", "Held here"], rows), html("footer", {}, policy + rest)]),
    );
  }

  return { element, refresh };
}
