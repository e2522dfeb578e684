// A feed's entries, a page at a time and the newest first. Only what is held is read, so that looking fetches nothing.

import { append } from "./actions.js";
import { messageOf, readEntries } from "./api.js";
import { html, update } from "./dom.js";
import { fileLink } from "./files.js";
import { refreshNow } from "./live.js";
import { badge, button, card, empty, foreign, prose } from "./parts.js";
import { number, readable, short, visible } from "./words.js";

const PAGE = 20;
/** About how many bytes a page may have, where entries are large. */
const PAGE_BYTES = 2 << 20;
const EXCERPT = 1000;

export function entryList() {
  /** @type {Feed} */
  let feed;
  /** Where each page that the user has gone back to ends. For an identity, only their number counts. @type {number[]} */
  const ends = [];
  /** @type {{ key: string, entries: Entry[] }} */
  let shown = { key: "", entries: [] };

  const draft = html("textarea", { rows: 2, required: true, placeholder: "Write an entry", "aria-label": "New entry" });
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    append(feed, draft);
  };
  const composer = html(
    "form",
    { class: "composer", hidden: true, onsubmit },
    draft,
    html("button", { class: "primary" }, "Append"),
  );
  const list = html("div");

  /** @param {() => unknown} move */
  function turn(move) {
    move();
    refreshNow();
  }

  /**
   * Gives the entries that are shown.
   *
   * @param {Feed} latest
   * @param {Ranges | undefined} ranges
   * @param {Identity | undefined} identity
   */
  async function refresh(latest, ranges, identity) {
    feed = latest;
    composer.hidden = !takesAppends(feed, identity);
    const key = JSON.stringify([
      feed.digest,
      feed.length,
      feed.held,
      feed.state,
      feed.has_read_key,
      feed.followed,
      feed.part_of,
      identity,
      ends,
    ]);
    if (key === shown.key) return shown.entries;

    const most = Math.min(PAGE, Math.ceil((PAGE_BYTES * (feed.held || 1)) / (feed.bytes || 1)));
    const { queries, hasOlder } = ranges
      ? pageOfFeed(ranges, ends.at(-1) ?? feed.length, most)
      : pageOfIdentity(feed, most * (ends.length + 1));
    const runs = await Promise.all((feed.held > 0 ? queries : []).map((query) => readEntries(feed.id, query)));
    const [entries, failure] = [runs.flatMap((run) => run.entries), runs.find((run) => run.failure)?.failure];
    shown = { key: failure?.code === "unavailable" ? "" : key, entries };
    const hadFocus = list.contains(document.activeElement);
    const newer = ends.length > 0 && button(ranges ? "Newer" : "Fewer", () => turn(() => ends.pop()));
    const older =
      hasOlder && entries.length > 0 && button("Older", () => turn(() => ends.push(shown.entries[0]?.index ?? 0)));
    update(
      list,
      entries.length > 0 &&
        html(
          "ol",
          { class: "entries" },
          entries.toReversed().map((entry) => row(feed, entry, identity)),
        ),
      failure && empty(visible(messageOf(failure))),
      entries.length === 0 && !failure && empty(prose(whyNone(feed, !composer.hidden))),
      (newer || older) && html("footer", {}, newer || html("span"), older),
    );
    // The button that was pressed is gone on the last page.
    if (hadFocus && !list.contains(document.activeElement)) list.querySelector("button")?.focus();
    return entries;
  }

  return { element: card("Entries", [composer, list]), refresh };
}

/**
 * @param {Feed} feed
 * @param {Identity | undefined} identity
 */
function takesAppends(feed, identity) {
  if (identity)
    return identity.feeds.filter((member) => member.own && member.pinned === null && !member.forked).length === 1;
  return (
    feed.writable &&
    feed.state === "ok" &&
    (feed.part_of ?? []).every((part) => part.role === "member" && part.pinned === null)
  );
}

/**
 * The last held entries before `end`.
 *
 * @param {Ranges} ranges
 * @param {number} end
 * @param {number} most
 */
function pageOfFeed({ held }, end, most) {
  const queries = [];
  let [first, left] = [end, most];
  for (const run of held.filter((it) => it.start < end).reverse()) {
    if (left === 0) break;
    const last = Math.min(run.end, end);
    first = Math.max(run.start, last - left);
    left -= last - first;
    queries.unshift(`from=${first}&count=${last - first}`);
  }
  return { queries, hasOlder: first > (held[0]?.start ?? end) };
}

/**
 * @param {Feed} feed
 * @param {number} most
 */
function pageOfIdentity(feed, most) {
  const tail = feed.mode === "full" ? most : Math.min(most, feed.tail);
  return { queries: tail > 0 ? [`tail=${tail}`] : [], hasOlder: tail === most && feed.held > most };
}

/**
 * @param {Feed} feed
 * @param {boolean} canAppend
 */
function whyNone(feed, canAppend) {
  const id = short(feed.id);
  if (feed.mode === "witness")
    return `A witness keeps no entries. To read them, run \`tine follow ${id} --mode sparse\`.`;
  if (feed.length === 0 && feed.quorum)
    return "No entries yet. They appear here once its witnesses have cosigned them.";
  if (feed.length > 0 && !canAppend)
    return `No entry can be shown from what is held here. \`tine read ${id}\` fetches them.`;
  return canAppend
    ? "Nothing to show yet. Write an entry above."
    : "No entries yet. They appear here as soon as a peer has some.";
}

/**
 * @param {Feed} feed
 * @param {Entry} entry
 * @param {Identity | undefined} identity
 */
function row(feed, entry, identity) {
  const [text, writer] = [
    readable(entry.text === undefined ? entry : { text: entry.text.slice(0, EXCERPT + 1) }),
    entry.feed ?? feed.id,
  ];
  const member = identity?.feeds.find((it) => it.id === writer);
  const isCut = (entry.text ?? text).length > EXCERPT;
  const isSettled = member !== undefined && member.pinned !== null;
  const isDisowned = !identity && feed.part_of?.some((part) => part.pinned !== null && entry.index >= part.pinned);
  const command = `\`tine read ${short(writer)} --from ${entry.index} --count 1\` gives all of it.`;
  return html(
    "li",
    {},
    html("span", { class: "index" }, number(entry.index)),
    html(
      "div",
      {},
      member && html("small", {}, foreign(member.label || short(writer))),
      text &&
        html(
          "pre",
          { dir: "auto", class: entry.text === undefined && "binary" },
          isCut ? `${text.slice(0, EXCERPT)}…` : text,
        ),
      !text && !entry.file && html("small", {}, "(empty)"),
      isCut && html("small", {}, prose(command)),
      entry.file && fileLink(feed, entry, entry.file),
    ),
    isDisowned ? badge("bad", "Disowned") : entry.disputed && !isSettled && badge("bad", "Disputed"),
  );
}
