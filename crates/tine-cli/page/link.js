// A feed's link, as text and as a QR code. The page is not even sent a read key until the user asks for it.

import { json, messageOf } from "./api.js";
import { html, svg, update } from "./dom.js";
import { refreshNow } from "./live.js";
import { button, card, toast } from "./parts.js";

/** The light border that a scanner needs, in modules. */
const QUIET_ZONE = 4;

/** @param {string} id */
export function linkCard(id) {
  const content = html("div", { class: "padded link" });
  let showsKey = false;
  /** The link without its read key is kept, so that hiding the key needs no daemon. @type {SharedLink} */
  let blind;
  /** @type {Feed} */
  let feed;

  function toggle() {
    showsKey = !showsKey;
    if (showsKey) refreshNow();
    else show(blind);
  }

  /** @param {string} link */
  function copy(link) {
    navigator.clipboard.writeText(link).then(
      () => toast("The link is copied."),
      (error) => toast(messageOf(error)),
    );
  }

  /** @param {SharedLink} shared */
  function show(shared) {
    const hasKey = shared !== blind;
    update(
      content,
      shared.qr.length > 0 && qrCode(shared.qr),
      html("code", {}, shared.link),
      html("p", { class: hasKey && "problem" }, explanation(feed, hasKey)),
      html(
        "div",
        { class: "actions" },
        button("Copy", () => copy(shared.link)),
        // Its label changes and its attributes do not, so it keeps the focus.
        feed.has_read_key &&
          html("button", { type: "button", onclick: toggle }, hasKey ? "Hide the read key" : "Show with the read key"),
      ),
    );
  }

  /** @param {Feed} latest */
  async function refresh(latest) {
    feed = latest;
    blind = await json(`link/${id}?blind=true`);
    /** @type {SharedLink} */
    const withKey = showsKey && feed.has_read_key ? await json(`link/${id}?blind=false`) : blind;
    // The user may have hidden the key while it was asked for.
    show(showsKey ? withKey : blind);
  }

  return { element: card("Link", content), refresh };
}

/**
 * @param {Feed} feed
 * @param {boolean} hasKey
 */
function explanation(feed, hasKey) {
  if (hasKey) return "This link carries the read key. Whoever sees it can read every entry, now and later.";
  if (feed.has_read_key || feed.identity?.group) return "With this link, a mirror can hold it but cannot read it.";
  if (feed.part_of?.length)
    return "This link is for this one feed. To share all that it is part of, use the link of that.";
  return "Whoever has this link can follow it.";
}

/** @param {string[]} rows */
function qrCode(rows) {
  const modules = rows.flatMap((row, y) => [...row].map((module, x) => (module === "1" ? `M${x} ${y}h1v1h-1z` : "")));
  const viewBox = [-QUIET_ZONE, -QUIET_ZONE, rows.length + 2 * QUIET_ZONE, rows.length + 2 * QUIET_ZONE].join(" ");
  return svg(
    "svg",
    { class: "qr", viewBox, role: "img", "aria-label": "The link as a QR code" },
    svg("path", { d: modules.join("") }),
  );
}
