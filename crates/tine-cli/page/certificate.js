// The certificate that a feed's head continues some shorter length, which the user chooses.

import { Failure, json, messageOf, refusal } from "./api.js";
import { html, update } from "./dom.js";
import { refreshNow } from "./live.js";
import { empty, feedLink, heading } from "./parts.js";
import { drawCertificate } from "./tree.js";
import { nameOf, number, visible } from "./words.js";

/**
 * @param {string} id
 * @returns {View}
 */
export function certificateView(id) {
  const [name, explanation, picture] = [html("span"), html("span"), html("div")];
  const from = html("input", { type: "number", min: 1, required: true, oninput: refreshNow });
  const chooser = html("label", { class: "chooser" }, "From length", from);
  let shownKey = "";

  return {
    element: html("div", {}, heading(["A certificate", name], explanation, chooser), picture),
    async refresh() {
      /** @type {Feed | Failure} */
      const feed = await json(`v1/feeds/${id}`).catch(refusal);
      chooser.hidden = feed instanceof Failure || feed.length < 2;
      if (feed instanceof Failure)
        return update(picture, empty("This node has no such feed. Pick one in the overview."));
      update(name, " of ", feedLink(id, nameOf(feed)));
      if (feed.length < 2)
        return update(picture, empty("A certificate links two lengths. Come back once this feed has two entries."));

      // This is the page's first refresh. Such a length gives a tree with some of everything.
      if (!from.max) from.valueAsNumber = Math.ceil(feed.length * 0.4);
      from.max = String(feed.length - 1);
      const [length, key] = [from.valueAsNumber, `${from.value} ${feed.digest}`];
      if (key === shownKey) return;
      if (!from.validity.valid) {
        shownKey = key;
        return update(picture, empty(`Choose a length from 1 to ${number(feed.length - 1)}.`));
      }
      /** @type {CertifiedProof | Failure} */
      const proof = await json(`v1/feeds/${id}/proof?prefix=${length}`).catch(refusal);
      update(
        explanation,
        `It proves that the feed at length ${number(feed.length)} continues what it was at length ${number(length)}.`,
      );
      update(
        picture,
        proof instanceof Failure
          ? empty(visible(messageOf(proof)))
          : await drawCertificate(length, proof.head, proof.certificate ?? []),
      );
      shownKey = key;
    },
  };
}
