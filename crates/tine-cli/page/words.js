// Numbers, times and other people's text, as people read them.

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} value
 * @param {string} one
 * @param {string} [many]
 */
export function count(value, one, many = `${one}s`) {
  return `${number(value)} ${value === 1 ? one : many}`;
}

/** @param {number} value */
export function entries(value) {
  return count(value, "entry", "entries");
}

/** @param {Span} span */
export function indices({ start, end }) {
  return end - start === 1 ? number(start) : `${number(start)}–${number(end - 1)}`;
}

/** @param {Span} span */
export function entriesIn(span) {
  return `${span.end - span.start === 1 ? "entry" : "entries"} ${indices(span)}`;
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB`;
}

/** @param {string} time */
export function age(time) {
  const minutes = Math.floor((Date.now() - Date.parse(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ago` : `${Math.floor(minutes / 1440)} days ago`;
}

/** @param {string} id A feed's id, or a hash. */
export function short(id) {
  return id.slice(0, 12);
}

/** @param {string} id All peer ids start alike. */
export function shortPeer(id) {
  return `…${id.slice(-10)}`;
}

/**
 * Spells out the characters that are invisible, or that reorder the text around them.
 *
 * @param {string} text
 */
export function visible(text) {
  const hidden = /[\0-\x08\x0b-\x1f\x7f-\x9f\u200b\u2028-\u202e\u2060-\u2069\ufeff]/g;
  return text.replace(hidden, (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);
}

/** @param {Payload | null | undefined} payload */
export function bytesOf(payload) {
  if (payload?.base64 === undefined) return new TextEncoder().encode(payload?.text ?? "");
  return Uint8Array.from(atob(payload.base64), (byte) => byte.charCodeAt(0));
}

/** @param {Uint8Array} bytes */
export function hex(bytes) {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join(" ");
}

/**
 * The start of a text, up to about `size` characters. It ends between two signs as people see them, such as emoji.
 *
 * @param {string} text
 * @param {number} size
 */
export function startOf(text, size) {
  if (text.length <= size) return text;
  // One sign can be made of any number of characters, so only a few more are looked at.
  const last = new Intl.Segmenter().segment(text.slice(0, size + 64)).containing(size);
  return text.slice(0, last?.index || size);
}

/** @param {Feed} feed */
export function nameOf(feed) {
  const roster = feed.part_of?.find((part) => part.role === "roster");
  if (feed.name === null && roster) return `roster of ${roster.identity_name ?? short(roster.identity)}`;
  return feed.name ?? (feed.part_of?.find((part) => part.label)?.label || short(feed.id));
}

/**
 * A member's label, with the start of its id if another member could be taken for it.
 *
 * @param {Member} member
 * @param {Member[]} all
 */
export function labelOf(member, all) {
  const looks = (/** @type {Member} */ { label }) =>
    label
      .normalize("NFKC")
      .toLowerCase()
      .replace(/\s|\p{C}/gu, "");
  if (looks(member) === "") return short(member.id);
  const isShared = all.some((other) => other.id !== member.id && looks(other) === looks(member));
  return isShared ? `${member.label} (${member.id.slice(0, 8)})` : member.label;
}

/** @param {Feed} feed */
export function kindOf(feed) {
  if (feed.identity) return feed.identity.group ? "group" : "identity";
  return feed.has_read_key ? "private feed" : "feed";
}

/**
 * What this node is to a feed.
 *
 * @param {Feed} feed
 */
export function roleOf(feed) {
  if (feed.identity?.manager) return "manager";
  if (feed.writable) return "author";
  if (!feed.followed) return "not followed";
  if (feed.mode === "sparse") return feed.tail > 0 ? `newest ${number(feed.tail)}` : "sparse";
  return feed.mode === "full" ? "full copy" : "witness";
}
