// Which of a feed's held entries make a page. The place is part of the address, so that a reload keeps it.
//
// A place is a span of indices, or `undefined` for the newest entries, whichever those are.

/** @returns {Span | undefined} */
export function placeInAddress() {
  const [, start, end] = /\/(\d{1,15})-(\d{1,15})$/.exec(location.hash) ?? [];
  return start && end ? { start: Number(start), end: Number(end) } : undefined;
}

/**
 * @param {string} feed
 * @param {Span | undefined} place
 */
export function rememberPlace(feed, place) {
  history.replaceState(null, "", `#/feed/${feed}${place ? `/${place.start}-${place.end}` : ""}`);
}

/**
 * The span of the last `most` held entries before `end`, if there are any.
 *
 * @param {Span[]} held
 * @param {number} end
 * @param {number} most
 * @returns {Span | undefined}
 */
export function before(held, end, most) {
  let [start, left] = [end, most];
  for (const run of held.filter((it) => it.start < end).reverse()) {
    if (left === 0) break;
    const last = Math.min(run.end, end);
    start = Math.max(run.start, last - left);
    left -= last - start;
  }
  return left < most ? { start, end } : undefined;
}

/**
 * The span of the first `most` held entries from `start` on, if there are any.
 *
 * @param {Span[]} held
 * @param {number} start
 * @param {number} most
 * @returns {Span | undefined}
 */
export function from(held, start, most) {
  let [end, left] = [start, most];
  for (const run of held.filter((it) => it.end > start)) {
    if (left === 0) break;
    const first = Math.max(run.start, start);
    end = Math.min(run.end, first + left);
    left -= end - first;
  }
  return left < most ? { start, end } : undefined;
}
