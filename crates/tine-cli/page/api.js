// Asking the daemon, through `tine ui`. Every address is relative, and so carries the page's token.

/** A request that the daemon has refused, or that has not reached it. */
export class Failure extends Error {
  /**
   * @param {string} code As in docs/admin-api.md; or `no_daemon`; or `no_server` once `tine ui` has stopped, and
   *   `forbidden` once it has been started anew.
   * @param {string} message
   */
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

/** @param {unknown} error */
export function isAway(error) {
  return error instanceof Failure && ["no_daemon", "no_server", "forbidden", "stopped"].includes(error.code);
}

/** @param {unknown} error */
export function messageOf(error) {
  // The page writes the JSON, so where a value stands in it means nothing to the user.
  const wrapping = /^bad JSON body: | at line \d+ column \d+$/g;
  const message = (error instanceof Error ? error.message : String(error)).replace(wrapping, "");
  return message.charAt(0).toUpperCase() + message.slice(1) + (message.endsWith(".") ? "" : ".");
}

/**
 * For `catch`: gives a refusal as a value, so that one part of a view can show it while the others go on.
 *
 * @param {unknown} error
 */
export function refusal(error) {
  if (error instanceof Failure && !isAway(error)) return error;
  throw error;
}

/**
 * For `catch`: gives as a value only the refusal that says that there is no such feed, or no such fork.
 *
 * @param {unknown} error
 */
export function absence(error) {
  if (error instanceof Failure && ["unknown_feed", "not_forked"].includes(error.code)) return error;
  throw error;
}

/**
 * @param {string} route
 * @param {RequestInit} [options]
 */
export async function request(route, options) {
  const response = await fetch(route, options).catch(() => {
    throw new Failure("no_server", "`tine ui` has stopped. Run it again, and use the address that it prints");
  });
  if (response.ok) return response;
  const { error } = await response.json();
  throw new Failure(error.code, error.message);
}

/** @param {Response} response */
function textOf(response) {
  return response.text().catch(() => {
    throw new Failure("no_daemon", "the daemon went away in the middle of its answer");
  });
}

/**
 * @template T
 * @param {string} route
 * @param {RequestInit} [options]
 * @returns {Promise<T>}
 */
export async function json(route, options) {
  return JSON.parse(await textOf(await request(route, options)));
}

/**
 * @template T
 * @param {string} route
 * @param {object} body
 * @returns {Promise<T>}
 */
export function post(route, body) {
  return json(route, { method: "POST", body: JSON.stringify(body) });
}

/**
 * The held entries that could be read, and why there are no more, if something kept them back.
 *
 * @param {string} feed
 * @param {string} query
 * @returns {Promise<{ entries: Entry[], failure?: Failure }>}
 */
export async function readEntries(feed, query) {
  const response = await request(`v1/feeds/${feed}/entries?held=true&${query}`).catch(refusal);
  if (response instanceof Failure) return { entries: [], failure: response };
  const lines = (await textOf(response))
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
  const error = lines.find((line) => line.error)?.error;
  return { entries: lines.filter((line) => !line.error), failure: error && new Failure(error.code, error.message) };
}
