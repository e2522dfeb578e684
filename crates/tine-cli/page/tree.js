// A certificate, drawn on its feed's tree. Each sent label has a column, above the entries that it stands for.

import { json } from "./api.js";
import { html, svg } from "./dom.js";
import { badge, card, table } from "./parts.js";
import { count, entries, entriesIn, number, short } from "./words.js";

const COLUMN = 64;
const LEVEL = 36;
const MARGIN = 70;
/** The room above the tree for the newer digest, and below it for the older one. */
const [ABOVE, BELOW] = [92, 116];

/** @typedef {Vertex & { x: number, y: number }} Placed */

/**
 * Works out the certificate in a proof file, and gives its drawing with an explanation. Only what the proof's signature
 * covers is drawn.
 *
 * @param {Blob} proof
 */
export async function drawCertificate(proof) {
  /** @type {Drawing} */
  const drawing = await json("drawing", { method: "POST", body: proof });
  const [from, head] = [drawing.from.length, drawing.to];
  const sent = drawing.vertices.filter((vertex) => vertex.sent);
  const older = sent.filter((vertex) => vertex.end <= from).length;
  const legend = html(
    "ul",
    { class: "legend" },
    html("li", { class: "older" }, `Sent, for the first ${entries(from)}`),
    html("li", { class: "newer" }, "Sent, for the later ones"),
    html("li", { class: "computed" }, "Computed by whoever checks"),
  );
  const steps = html(
    "ol",
    { class: "padded steps" },
    html(
      "li",
      {},
      `The certificate sends ${count(sent.length, "label")}. Each is the hash of all the entries beneath it, so no entry has to be sent.`,
    ),
    html("li", {}, `Hashing the first ${older === 1 ? "one" : older} gives the digest at length ${number(from)}.`),
    html(
      "li",
      {},
      `Hashing neighbours in pairs gives ${count(drawing.vertices.length - sent.length, "more label")}. The topmost labels give the digest at length ${number(head.length)}, which the author has signed.`,
    ),
    html(
      "li",
      {},
      `The same labels are in both digests. So the longer feed starts with exactly those ${entries(from)}.`,
    ),
  );
  const rows = drawing.vertices.map((vertex) => [
    entriesIn(vertex),
    badge(vertex.sent ? "accent" : "plain", vertex.sent ? "Sent" : "Computed"),
    html("code", {}, vertex.label),
  ]);
  const scroller = html(
    "div",
    { class: "scroller", tabindex: 0, role: "group", "aria-label": "The tree" },
    tree(drawing),
  );
  const hint = html("small", { class: "hint", hidden: true }, "← Scroll sideways to see all of the tree →");
  new ResizeObserver(() => (hint.hidden = scroller.scrollWidth <= scroller.clientWidth)).observe(scroller);
  const parts = [
    html("figure", { class: "card tree" }, hint, scroller, legend),
    card("How it links the two digests", steps),
    html(
      "details",
      { class: "card" },
      html("summary", {}, "Every label"),
      table(["Stands for", "Kind", "Label"], rows),
    ),
  ];
  return { length: head.length, parts };
}

/**
 * Heights that no vertex has are left out, so that a tall tree still fits.
 *
 * @param {Vertex[]} vertices
 */
function place(vertices) {
  const sizes = [...new Set(vertices.map(({ start, end }) => end - start))].sort((a, b) => b - a);
  const columns = vertices.filter((vertex) => vertex.sent).sort((a, b) => a.start - b.start);
  const placed = vertices.map((vertex) => {
    const [first, last] = [
      columns.findIndex((it) => it.start === vertex.start),
      columns.findIndex((it) => it.end === vertex.end),
    ];
    return {
      ...vertex,
      x: MARGIN + ((first + last + 1) * COLUMN) / 2,
      y: ABOVE + LEVEL * sizes.indexOf(vertex.end - vertex.start),
    };
  });
  return { placed, width: 2 * MARGIN + COLUMN * columns.length, ground: ABOVE + LEVEL * sizes.length };
}

/**
 * @param {Placed} vertex
 * @param {Placed[]} all
 */
function parentOf({ start, end }, all) {
  return all.find((it) => it.start <= start && end <= it.end && it.end - it.start === 2 * (end - start));
}

/** @param {Drawing} drawing */
function tree({ from, to, vertices }) {
  const { placed, width, ground } = place(vertices);
  const styleOf = (/** @type {Placed} */ vertex) =>
    vertex.sent ? (vertex.end <= from.length ? "older" : "newer") : "computed";
  const older = placed.filter((vertex) => styleOf(vertex) === "older");
  const [top, bottom] = [
    { x: width / 2, y: 28 },
    { x: MARGIN + (COLUMN * older.length) / 2, y: ground + BELOW - 28 },
  ];

  const subtrees = placed.filter((vertex) => vertex.sent).map((vertex) => subtree(vertex, ground, styleOf(vertex)));
  const upward = placed.map((vertex) => {
    const parent = parentOf(vertex, placed);
    return parent
      ? svg("line", { class: "edge", x1: vertex.x, y1: vertex.y, x2: parent.x, y2: parent.y })
      : svg("path", { class: "edge to-newer", d: `M${vertex.x} ${vertex.y}V${top.y + 38}H${top.x}V${top.y}` });
  });
  const downward = older.map(({ x }) =>
    svg("path", { class: "edge to-older", d: `M${x} ${ground + 36}V${bottom.y - 38}H${bottom.x}V${bottom.y}` }),
  );
  const labels = placed.map((vertex) =>
    svg(
      "g",
      { class: `vertex ${styleOf(vertex)}` },
      svg("title", {}, `${entriesIn(vertex)}: ${vertex.label}`),
      svg("rect", { x: vertex.x - 22, y: vertex.y - 11, width: 44, height: 22, rx: 11 }),
      svg("text", { x: vertex.x, y: vertex.y }, vertex.label.slice(0, 4)),
    ),
  );
  const description = `The certificate from length ${from.length} to length ${to.length}. The steps and the table below say the same.`;
  return svg("svg", { viewBox: `0 0 ${width} ${ground + BELOW}`, width, role: "img", "aria-label": description }, [
    subtrees,
    upward,
    downward,
    labels,
    digest(top, `Signed digest at ${number(to.length)}`, to.digest, "signed"),
    digest(bottom, `Digest at ${number(from.length)}`, from.digest, "older"),
  ]);
}

/**
 * The entries under a sent label.
 *
 * @param {Placed} vertex
 * @param {number} ground
 * @param {string} style
 */
function subtree({ x, y, start, end }, ground, style) {
  const half = end - start === 1 ? 3 : COLUMN / 2 - 4;
  return svg(
    "g",
    { class: `subtree ${style}` },
    svg("path", { d: `M${x} ${y}L${x + half} ${ground}H${x - half}z` }),
    svg("text", { x, y: ground + 12 }, String(start)),
    end - start > 1 && svg("text", { x, y: ground + 25 }, `to ${end - 1}`),
  );
}

/**
 * @param {{ x: number, y: number }} centre
 * @param {string} title
 * @param {string} digits
 * @param {string} style
 */
function digest({ x, y }, title, digits, style) {
  return svg(
    "g",
    { class: `digest ${style}` },
    svg("rect", { x: x - 98, y: y - 22, width: 196, height: 44, rx: 10 }),
    svg("text", { class: "title", x, y: y - 8 }, title),
    svg("text", { x, y: y + 10 }, short(digits)),
  );
}
