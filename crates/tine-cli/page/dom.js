// Building elements. A string only ever becomes text, and the page's security policy forbids every other way.

/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => void)>} Attributes */

/** Looked up for each event, so that an element which is kept can take over another's. */
const listeners = /** @type {WeakMap<Node, Record<string, (event: Event) => void>>} */ (new WeakMap());

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes Those that start with `on` are listeners.
 * @param {Child[]} children
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") listen(element, name.slice("on".length), value);
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...flatten(children));
  return element;
}

/**
 * @param {Element} element
 * @param {string} type
 * @param {(event: Event) => void} listener
 */
function listen(element, type, listener) {
  listeners.set(element, { ...listeners.get(element), [type]: listener });
  element.addEventListener(type, (event) => listeners.get(element)?.[type]?.(event));
}

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  return child ? [child] : [];
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Gives `region` new children, and keeps the nodes that are as they were. So the focus, a selection and
 * a scrolled table survive an update.
 *
 * @param {Element} region
 * @param {Child[]} children
 */
export function update(region, ...children) {
  adopt(region, html("div", {}, children));
}

/**
 * @param {Node} present
 * @param {Node} wanted
 */
function adopt(present, wanted) {
  const olds = [...present.childNodes];
  for (const next of [...wanted.childNodes]) {
    const position = olds.findIndex((old) => old.cloneNode().isEqualNode(next.cloneNode()));
    const passed = olds.splice(0, position + 1);
    const kept = passed.pop();
    for (const surplus of passed) surplus.remove();
    if (kept) {
      listeners.set(kept, listeners.get(next) ?? {});
      adopt(kept, next);
    } else {
      present.insertBefore(next, olds[0] ?? null);
    }
  }
  for (const surplus of olds) surplus.remove();
}
