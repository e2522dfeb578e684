// A feed's entries, a page at a time and the newest first. Only what is held is read, so that looking fetches nothing.

import { append } from "./actions.js";
import { messageOf, readEntries } from "./api.js";
import { html, update } from "./dom.js";
import { fileLink } from "./downloads.js";
import { refreshNow } from "./live.js";
import { before, from, placeInAddress, rememberPlace } from "./paging.js";
import { badge, button, card, empty, foreign, prose, toast } from "./parts.js";
import { bytesOf, hex, labelOf, number, short, startOf, visible } from "./words.js";

const PAGE = 20;
/** About how many bytes a page may have, where entries are large. */
const PAGE_BYTES = 2 << 20;
/** How many characters, and how many lines, are shown of an entry until it is opened. */
const [EXCERPT, EXCERPT_LINES] = [1000, 15];

/** @typedef {{ query: string, buttons: Child }} Page */

/** @param {string} id */
export function entryList(id) {
  /** @type {Feed} */
  let feed;
  /** The runs that are held, unless the feed is an identity. @type {Span[]} */
  let held = [];
  let place = placeInAddress();
  /** @type {{ key: string, entries: Entry[] }} */
  let shown = { key: "", entries: [] };
  /** The long entries that are shown whole, each by its feed and index. @type {Set<string>} */
  const opened = new Set();

  const draft = html("textarea", { rows: 2, required: true, placeholder: "Write an entry", "aria-label": "New entry" });
  const composer = form("composer", [draft, html("button", { class: "primary" }, "Append")], () => append(feed, draft));
  const wanted = html("input", {
    type: "number",
    min: 0,
    required: true,
    "aria-label": "Go to entry",
    placeholder: "Entry",
  });
  const finder = form("finder", [wanted, html("button", {}, "Go")], () => {
    const index = wanted.valueAsNumber;
    if (!held.some((run) => run.start <= index && index < run.end)) toast(`Entry ${number(index)} is not held here.`);
    turnTo(from(held, index, pageLength(feed)));
  });
  const list = html("div");

  /** @param {Span | undefined} next */
  function turnTo(next) {
    place = next;
    rememberPlace(id, place);
    refreshNow();
  }

  /**
   * @param {string} label
   * @param {Span | undefined} next Without it, there is no button.
   */
  const turner = (label, next) => next && button(label, () => turnTo(next));

  /** @returns {Page} */
  function pageOfFeed() {
    const most = pageLength(feed);
    const { start, end } = place ?? before(held, feed.length, most) ?? { start: 0, end: 0 };
    const older = before(held, start, most);
    const later = place && [button("Newest", () => turnTo(undefined)), turner("Newer", from(held, end, most))];
    const earlier = older && [turner("Older", older), turner("Oldest", from(held, 0, most))];
    // An address may have been typed, and more may be held by now.
    const last = Math.min(end, from(held, start, 10 * most)?.end ?? start);
    return {
      query: `from=${start}&count=${Math.max(last - start, 0)}`,
      buttons: (later || earlier) && [group(later), group(earlier)],
    };
  }

  /**
   * An identity's entries have no common index, so its page only grows. The place's end is how many it has.
   *
   * @returns {Page}
   */
  function pageOfIdentity() {
    const most = pageLength(feed);
    const count = place?.end ?? most;
    const fewer =
      place && button("Fewer", () => turnTo(count > 2 * most ? { start: 0, end: count - most } : undefined));
    const older = feed.held > count && turner("Older", { start: 0, end: count + most });
    return { query: `tail=${count}`, buttons: (fewer || older) && [group(fewer), group(older)] };
  }

  /** @param {string} entry */
  function toggle(entry) {
    if (!opened.delete(entry)) opened.add(entry);
    shown.key = "";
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
    [feed, held] = [latest, ranges?.held ?? []];
    composer.hidden = !feed.takes_appends;
    finder.hidden = !ranges || feed.held <= pageLength(feed);
    const { digest, length, mode, cleared, state, has_read_key, followed, part_of, takes_appends } = feed;
    const key = JSON.stringify([
      digest,
      length,
      feed.held,
      mode,
      cleared,
      state,
      has_read_key,
      followed,
      part_of,
      takes_appends,
      identity,
      place,
    ]);
    if (key === shown.key) return shown.entries;

    const { query, buttons } = ranges ? pageOfFeed() : pageOfIdentity();
    const { entries, failure } = feed.held > 0 ? await readEntries(id, query) : { entries: [] };
    shown = { key, entries };
    const hadFocus = list.contains(document.activeElement);
    const rows = entries.toReversed().map((entry) => {
      const name = `${entry.feed} ${entry.index}`;
      return row(
        feed,
        entry,
        identity,
        content(entry, opened.has(name), () => toggle(name)),
      );
    });
    update(
      list,
      rows.length > 0 && html("ol", { class: "entries" }, rows),
      failure && empty(visible(messageOf(failure))),
      rows.length === 0 &&
        !failure &&
        empty(prose(ranges && place ? "None of these entries is held here." : whyNone(feed))),
      buttons && html("footer", {}, buttons),
    );
    // The button that was pressed is gone on the last page.
    if (hadFocus && !list.contains(document.activeElement)) list.querySelector("button")?.focus();
    return entries;
  }

  return { element: card("Entries", [composer, list], finder), refresh };
}

/**
 * A form that stays hidden until the feed is known.
 *
 * @param {string} style
 * @param {Child} controls
 * @param {() => void} submit
 */
function form(style, controls, submit) {
  const onsubmit = (/** @type {Event} */ event) => {
    event.preventDefault();
    submit();
  };
  return html("form", { class: style, hidden: true, onsubmit }, controls);
}

/** @param {Child} buttons */
function group(buttons) {
  return html("div", { class: "actions" }, buttons);
}

/** @param {Feed} feed */
function pageLength(feed) {
  return Math.min(PAGE, Math.ceil((PAGE_BYTES * (feed.held || 1)) / (feed.bytes || 1)));
}

/** @param {Feed} feed */
function whyNone(feed) {
  const id = short(feed.id);
  // A member with no name here is followed through its identity.
  const followed = short((feed.name === null && feed.part_of?.[0]?.identity) || feed.id);
  if (feed.mode === "witness")
    return `A witness keeps no entries. To read them, run \`tine follow ${followed} --mode sparse\`.`;
  if (feed.length === 0 && feed.quorum)
    return "No entries yet. They appear here once its witnesses have cosigned them.";
  if (feed.held < feed.length && !feed.followed)
    return `No entry can be shown from what is held here. \`tine follow ${followed}\` takes it up again.`;
  if (feed.cleared > 0) return `Entries were cleared here. \`tine read ${id}\` prints them, if a peer has them.`;
  if (feed.held < feed.length) return `No entry can be shown from what is held here. \`tine read ${id}\` fetches them.`;
  return feed.takes_appends
    ? "Nothing to show yet. Write an entry above."
    : "No entries yet. They appear here as soon as a peer has some.";
}

/**
 * An entry's text, or else its bytes in hex. A long one is cut, and has a button that opens it.
 *
 * @param {Entry} entry
 * @param {boolean} isOpen
 * @param {() => void} onclick
 * @returns {Child}
 */
function content(entry, isOpen, onclick) {
  // Of a large entry that is closed, only enough is spelled out to tell that it is long.
  const whole = entry.text ?? hex(bytesOf({ base64: entry.base64?.slice(0, isOpen ? undefined : 4 * EXCERPT) }));
  if (whole === "") return !entry.file && html("small", {}, "(empty)");
  const excerpt = startOf(whole, EXCERPT).split("\n", EXCERPT_LINES).join("\n");
  const isLong = excerpt.length < whole.length;
  const style = entry.text === undefined && "binary";
  return [
    html("pre", { dir: "auto", class: style }, visible(isLong && !isOpen ? `${excerpt}…` : whole)),
    // Its label changes and its attributes do not, so it keeps the focus.
    isLong && html("button", { type: "button", class: "more", onclick }, isOpen ? "Show less" : "Show all of it"),
  ];
}

/**
 * @param {Feed} feed
 * @param {Entry} entry
 * @param {Identity | undefined} identity
 * @param {Child} text
 */
function row(feed, entry, identity, text) {
  const member = identity?.feeds.find((it) => it.id === entry.feed);
  const isSettled = member ? member.pinned !== null : feed.fork_settled;
  const isDisowned = !identity && feed.part_of?.some((part) => entry.index >= (part.disowned_from ?? Infinity));
  const writer =
    identity &&
    member &&
    html("small", {}, foreign(labelOf(member, identity.feeds)), member.own && [" ", badge("accent", "You")]);
  return html(
    "li",
    {},
    html("span", { class: "index" }, number(entry.index)),
    html("div", {}, writer, text, entry.file && fileLink(feed, entry, entry.file)),
    isDisowned ? badge("bad", "Disowned") : entry.disputed && !isSettled && badge("bad", "Disputed"),
  );
}
