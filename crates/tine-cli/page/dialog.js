// A dialog that asks before it acts. It has an entry of its own in the browser's history, so that Back closes it.

import { isAway, messageOf } from "./api.js";
import { html } from "./dom.js";
import { refreshNow } from "./live.js";
import { button, toast } from "./parts.js";
import { visible } from "./words.js";

const TOO_LATE = "Too late to cancel: the node has been asked already.";

/** Settles once the history has gone back past the last dialog's entry, which takes a moment. */
let historyIsSettled = Promise.resolve();

/**
 * Stays open, with the error, if `act` fails. Otherwise `act` may give the address of the view to go to.
 *
 * @param {{ title: Child, content: Child, verb: string, isFinal?: boolean, act: () => Promise<string | void> }} dialog
 */
export function ask({ title, content, verb, isFinal = false, act }) {
  const problem = html("p", { class: "problem", role: "alert" });
  const submit = html("button", { class: isFinal ? "danger" : "primary" }, verb);
  const cancel = button("Cancel", () => (isActing ? (problem.textContent = TOO_LATE) : dialog.close()));
  // A second press of Enter must not confirm what cannot be undone.
  cancel.autofocus = isFinal;
  let isActing = false;
  /** @type {string | void} */
  let nextView;

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (isActing) return;
    [isActing, submit.ariaDisabled, problem.textContent] = [true, "true", ""];
    try {
      nextView = await act();
      isActing = false;
      dialog.close();
      refreshNow();
    } catch (error) {
      [isActing, submit.ariaDisabled, problem.textContent] = [false, null, visible(messageOf(error))];
      // The daemon may have done it without answering, and a second try would then do it twice.
      if (isFinal && isAway(error)) {
        problem.append(" It may have been done all the same. Check that once the node is back, before you try again.");
        cancel.textContent = "Close";
        cancel.focus();
        submit.remove();
      }
      if (!dialog.open) toast(problem.textContent);
    }
  }

  /** Escape can be refused only once, and Back not at all. @param {Event} event */
  function oncancel(event) {
    if (!isActing) return;
    event.preventDefault();
    problem.textContent = TOO_LATE;
  }

  function onclose() {
    dialog.remove();
    removeEventListener("popstate", onBack);
    if (isActing) toast(TOO_LATE);
    historyIsSettled = historyIsSettled.then(() => leaveHistory(nextView));
  }

  const onBack = () => dialog.close();
  const buttons = html("div", { class: "actions" }, cancel, submit);
  const form = html("form", { onsubmit }, html("h2", { id: "question" }, title), content, problem, buttons);
  const dialog = html("dialog", { "aria-labelledby": "question", oncancel, onclose }, form);
  document.body.append(dialog);
  dialog.showModal();
  historyIsSettled = historyIsSettled.then(() => {
    history.pushState("dialog", "");
    if (dialog.open) addEventListener("popstate", onBack);
  });
}

/**
 * Takes a closed dialog's entry out of the history, unless Back has done so, and goes to the next view if there is one.
 *
 * @param {string | void} nextView
 */
async function leaveHistory(nextView) {
  if (history.state === "dialog") {
    await new Promise((resolve) => {
      addEventListener("popstate", resolve, { once: true });
      history.back();
    });
  }
  if (nextView) location.hash = nextView;
}
