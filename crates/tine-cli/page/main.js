// Shows the view that the address names, and keeps it up to date.

import { certificateView } from "./certificate.js";
import { feedView } from "./feed.js";
import { forkView } from "./fork.js";
import { keepRefreshing, refreshNow } from "./live.js";
import { overview } from "./overview.js";
import { acceptDroppedProofs, verifyView } from "./verify.js";

const main = /** @type {HTMLElement} */ (document.getElementById("view"));
const banner = /** @type {HTMLElement} */ (document.getElementById("connection"));

/** @returns {View} */
function viewOfAddress() {
  const [, name, id] = /^#\/(\w+)\/([0-9a-f]{64})(?:\/\d+-\d+)?$/.exec(location.hash) ?? [];
  if (id && name === "feed") return feedView(id);
  if (id && name === "fork") return forkView(id);
  if (id && name === "certificate") return certificateView(id);
  return location.hash === "#/verify" ? verifyView() : overview();
}

function show() {
  const view = viewOfAddress();
  main.replaceChildren(view.element);
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === (location.hash || "#/") ? "page" : null;
  }
  return view;
}

let view = show();

addEventListener("hashchange", () => {
  view = show();
  // The link that led here is gone, so the keyboard goes on from the top of the new view.
  main.tabIndex = -1;
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  refreshNow();
});

acceptDroppedProofs();

void keepRefreshing(async () => {
  await view.refresh();
  document.title = `${main.querySelector("h1")?.textContent ?? "This node"} · tine`;
}, banner);
