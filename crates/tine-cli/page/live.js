// Keeping the view up to date: soon after the daemon reports an event, and now and then without one.

import { Failure, isAway, messageOf, request } from "./api.js";
import { html, update } from "./dom.js";
import { prose } from "./parts.js";

const SHORTEST_PAUSE = 250;
const LONGEST_PAUSE = 2000;

/** Ends the present pause. */
let wake = () => {};
let isUrgent = false;
let hasNews = false;
/** @type {AbortController | undefined} */
let listening;

/** After the user has done something, or has gone to another view. */
export function refreshNow() {
  isUrgent = true;
  wake();
}

/**
 * @param {() => Promise<void>} refresh
 * @param {Element} banner Says what is wrong, while the view cannot be refreshed.
 */
export async function keepRefreshing(refresh, banner) {
  document.addEventListener("visibilitychange", refreshNow);
  for (;;) {
    const began = performance.now();
    isUrgent = hasNews = false;
    let failure;
    if (document.hidden) {
      // A browser has few connections to one address, and the tabs that are in view need them.
      listening?.abort();
    } else {
      failure = await refresh().catch((/** @type {unknown} */ error) => error);
      report(banner, failure);
      if (!failure) void listen();
    }
    // A node with many feeds takes longer to answer, and is asked less often.
    const cost = failure ? 0 : performance.now() - began;
    await pause(Math.max(SHORTEST_PAUSE, 2 * cost), () => isUrgent);
    await pause(Math.max(LONGEST_PAUSE, 20 * cost), () => isUrgent || hasNews);
  }
}

/**
 * @param {Element} banner
 * @param {unknown} failure
 */
function report(banner, failure) {
  document.body.classList.toggle("away", isAway(failure));
  const heading = isAway(failure) ? "The node cannot be reached." : "This view could not be updated.";
  const explanation =
    failure instanceof Failure && failure.code === "forbidden"
      ? [html("strong", {}, "This address is out of date."), prose(" Use the one that `tine ui` has printed since.")]
      : [html("strong", {}, heading), " ", prose(messageOf(failure)), " This page keeps trying."];
  update(banner, Boolean(failure) && html("p", {}, explanation));
}

/**
 * @param {number} milliseconds
 * @param {() => boolean} isOver
 * @returns {Promise<void>}
 */
function pause(milliseconds, isOver) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds);
    wake = () => {
      if (!isOver()) return;
      clearTimeout(timer);
      resolve();
    };
    wake();
  });
}

/** Which event has come does not matter, since a refresh shows all of them. */
async function listen() {
  if (listening) return;
  listening = new AbortController();
  try {
    const events = (await request("v1/events", { signal: listening.signal })).body?.getReader();
    while (events && !(await events.read()).done) noteNews();
  } catch {
    // The next refresh finds out whether the daemon has gone.
  }
  listening = undefined;
  noteNews();
}

function noteNews() {
  hasNews = true;
  wake();
}
