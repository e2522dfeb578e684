// The certificate that a feed's head continues some shorter length, which the user chooses.

import { Failure, absence, json, messageOf, request } from "./api.js";
import { html, update } from "./dom.js";
import { refreshNow } from "./live.js";
import { button, empty, feedLink, heading } from "./parts.js";
import { drawCertificate } from "./tree.js";
import { nameOf, number, visible } from "./words.js";

const TYPING_PAUSE = 400;

/**
 * @param {string} id
 * @returns {View}
 */
export function certificateView(id) {
  const [name, explanation, picture] = [html("span"), html("span"), html("div")];
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let typing;
  // A sparse feed fetches an entry for each length, so those that are only half typed are passed over.
  const oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(() => {
      typing = undefined;
      refreshNow();
    }, TYPING_PAUSE);
  };
  const from = html("input", { type: "number", min: 1, required: true, oninput });
  const chooser = html("label", { class: "chooser" }, "From length", from);
  const growth = html("span");
  let [shownKey, hasFailed] = ["", false];
  /** The length of the head that is drawn. The drawing stays as it is while the feed grows. */
  let drawnLength = Infinity;
  const drawAgain = () => {
    shownKey = "";
    refreshNow();
  };

  /**
   * It may have to wait for a peer, and so runs beside the refreshes.
   *
   * @param {Feed} feed
   * @param {number} length
   */
  async function draw(feed, length) {
    const key = shownKey;
    try {
      const proof = await request(`v1/feeds/${id}/proof?prefix=${length}`);
      const drawing = await drawCertificate(await proof.blob());
      if (key !== shownKey) return;
      drawnLength = drawing.length;
      update(
        explanation,
        `It proves that the feed at length ${number(drawnLength)} continues what it was at length ${number(length)}.`,
      );
      picture.replaceChildren(...drawing.parts);
    } catch (error) {
      if (key !== shownKey) return;
      hasFailed = true;
      const advice =
        feed.mode === "witness" ? " A witness keeps few labels, so try a node that holds the entries." : "";
      update(explanation);
      update(picture, empty(visible(messageOf(error)), advice));
    }
  }

  return {
    element: html("div", {}, heading(["A certificate", name], [explanation, growth], chooser), picture),
    async refresh() {
      /** @type {Feed | Failure} */
      const feed = await json(`v1/feeds/${id}`).catch(absence);
      chooser.hidden = feed instanceof Failure || feed.length < 2;
      if (feed instanceof Failure)
        return update(picture, empty("This node has no such feed. Pick one in the overview."));
      update(name, " of ", feedLink(id, nameOf(feed)));
      if (feed.length < 2)
        return update(picture, empty("A certificate links two lengths. Come back once this feed has two entries."));

      // This is the page's first refresh. Such a length gives a tree with some of everything.
      if (!from.max && !from.value) from.valueAsNumber = Math.ceil(feed.length * 0.4);
      from.max = String(feed.length - 1);
      const [length, key] = [from.valueAsNumber, `${from.value} ${from.validity.valid}`];
      const hasGrown = key === shownKey && feed.length > drawnLength;
      update(growth, hasGrown && [" The feed has grown since. ", button("Draw it again", drawAgain, "more")]);
      if (typing || (key === shownKey && !hasFailed)) return;
      if (!from.validity.valid) {
        update(explanation);
        update(picture, empty(`Choose a length from 1 to ${number(feed.length - 1)}.`));
      } else if (feed.held < feed.length && key !== shownKey) {
        update(explanation);
        update(picture, empty(`If entry ${number(length - 1)} is not held here, it is fetched from a peer…`));
      }
      [shownKey, hasFailed, drawnLength] = [key, false, Infinity];
      if (from.validity.valid) void draw(feed, length);
    },
  };
}
