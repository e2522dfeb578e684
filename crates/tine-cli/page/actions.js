// What the user can do, each in a dialog. Those that cannot be undone say so, and wait for a second step.

import { json, messageOf, post } from "./api.js";
import { ask } from "./dialog.js";
import { html } from "./dom.js";
import { refreshNow } from "./live.js";
import { field, foreign, toast } from "./parts.js";
import { entries, nameOf, shortPeer, visible } from "./words.js";

/** @param {string} placeholder */
function verbatimInput(placeholder) {
  return html("input", {
    required: true,
    placeholder,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
  });
}

/** @param {Record<string, string>} labels By value. */
function choice(labels) {
  return html(
    "select",
    {},
    Object.entries(labels).map(([value, label]) => html("option", { value }, label)),
  );
}

export function follow() {
  const [link, name] = [verbatimInput("tine1…"), html("input", { autocomplete: "off" })];
  const mode = choice({
    "": "Every entry, or as before",
    full: "Every entry",
    sparse: "Only what is read",
    witness: "No entries, but watch for forks",
  });
  ask({
    title: "Follow a link",
    content: [
      html("p", {}, "A link starts with tine1. Whoever has the feed can give you one."),
      field("Link or id", link),
      field("Name on this node (optional)", name),
      field("What to keep", mode),
    ],
    verb: "Follow",
    async act() {
      /** @type {Feed} */
      const feed = await post("v1/follow", {
        feed: link.value,
        name: name.value.trim() || null,
        mode: mode.value || null,
      });
      return `#/feed/${feed.id}`;
    },
  });
}

export function connect() {
  const address = verbatimInput("/ip4/192.0.2.7/tcp/4001");
  ask({
    title: "Connect to a peer",
    content: [
      field("Address", address),
      html("p", {}, "The node remembers this peer, and dials it again when it is gone."),
    ],
    verb: "Connect",
    async act() {
      /** @type {{ peer_id: string }} */
      const peer = await post("v1/peers", { address: address.value.trim() });
      toast(`Connected to ${shortPeer(peer.peer_id)}.`);
    },
  });
}

/**
 * @param {Feed} feed
 * @param {HTMLTextAreaElement} draft It is emptied once its text is appended.
 */
export function append(feed, draft) {
  const text = draft.value;
  ask({
    title: ["Append this to ", foreign(nameOf(feed)), "?"],
    content: [
      html("pre", { class: "quote", tabindex: 0 }, visible(text)),
      html("p", {}, "It is signed and sent to followers. An entry can never be changed or taken back."),
    ],
    verb: "Append for good",
    isFinal: true,
    async act() {
      /** @type {{ length: number }} */
      const { length } = await json(`v1/feeds/${feed.id}/entries`, { method: "POST", body: text });
      draft.value = "";
      toast(`Appended as entry ${length - 1}.`);
    },
  });
}

/** @param {Feed} feed */
export function unfollow(feed) {
  const purges = html("input", { type: "checkbox" });
  const loss = `Also delete all that is stored here: ${allThatIsStored(feed)}`;
  ask({
    title: ["Stop following ", foreign(nameOf(feed)), "?"],
    content: [
      html("p", {}, "The node no longer fetches it, serves it or watches it for forks."),
      html("label", { class: "option" }, purges, loss),
    ],
    verb: "Unfollow",
    isFinal: true,
    async act() {
      await json(`v1/feeds/${feed.id}?purge=${purges.checked}`, { method: "DELETE" });
      toast(purges.checked ? "Deleted " : "No longer following ", foreign(nameOf(feed)), ".");
      return purges.checked ? "#/" : undefined;
    },
  });
}

/** @param {Feed} feed One that is no longer followed. */
export function purge(feed) {
  ask({
    title: ["Delete what is stored of ", foreign(nameOf(feed)), "?"],
    content: html("p", {}, `That is ${allThatIsStored(feed)}`),
    verb: "Delete",
    isFinal: true,
    async act() {
      await json(`v1/feeds/${feed.id}?purge=true`, { method: "DELETE" });
      return "#/";
    },
  });
}

/** @param {Feed} feed */
function allThatIsStored(feed) {
  return `${entries(feed.held)}, with any files, read key and proof of a fork. This cannot be undone.`;
}

/** @param {Feed} feed */
export function followAgain(feed) {
  post("v1/follow", { feed: feed.id }).then(refreshNow, (error) => toast(visible(messageOf(error))));
}
