// One market's best prices over time, with its crossed and untrusted stretches shaded and its incidents marked.

import { element } from "./dom.js";

// On a phone the chart is drawn narrower, because shrinking it would make its labels too small to read.
const WIDTH = Math.min(Math.max(innerWidth - 34, 320), 720);
const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [200, 84, 8, 18, 20];
const [CROSSED, UNTRUSTED] = [1, 2];

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// A point holds until the next one.
function steps(points, column, end, x, y) {
  return points.map((point, at) => {
    if (point[column] === null) return "";
    const move = at && points[at - 1][column] !== null ? `V${y(point[column])}` : `M${x(point[0])} ${y(point[column])}`;
    return `${move}H${x(points[at + 1]?.[0] ?? end)}`;
  }).join("");
}

function stretches(points, flag, end) {
  const found = [];
  points.forEach((point, at) => {
    if (!(point[3] & flag)) return;
    const until = points[at + 1]?.[0] ?? end;
    if (at && points[at - 1][3] & flag) found.at(-1)[1] = until;
    else found.push([point[0], until]);
  });
  return found;
}

// `label` spells a moment, and `choose` is told of a click on an incident. The chart's `point` moves its cursor.
export function chart(market, books, incidents, [start, end], label, choose) {
  const prices = books.flatMap((book) => book.points.flatMap((point) => point.slice(1, 3))).filter((each) => each !== null);
  const [low, high] = prices.length ? [Math.min(...prices), Math.max(...prices)] : [0, 0];
  const margin = (high - low || high / 1000 || 1) / 12;
  const x = (at) => +(LEFT + (WIDTH - LEFT - RIGHT) * Math.max(at - start, 0) / (end - start || 1)).toFixed(1);
  const y = (price) => +(HEIGHT - BOTTOM - (HEIGHT - TOP - BOTTOM) * (price - low + margin) / (high - low + 2 * margin)).toFixed(1);
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `Best prices of ${market}` });
  for (const price of new Set([low, (low + high) / 2, high])) {
    svg.append(shape("path", { class: "grid", d: `M${LEFT} ${y(price)}H${WIDTH - RIGHT}` }),
      shape("text", { x: LEFT - 6, y: y(price) + 4, "text-anchor": "end" }, String(+price.toPrecision(11))));
  }
  const anchors = WIDTH < 560 ? ["start", "end"] : ["start", "middle", "middle", "end"];
  anchors.forEach((anchor, number) => {
    const at = start + (end - start) * number / (anchors.length - 1);
    svg.append(shape("text", { x: x(at), y: HEIGHT - 5, "text-anchor": anchor }, label(at)));
  });
  // With two sources, each shades its own half.
  const lane = (HEIGHT - TOP - BOTTOM) / books.length;
  books.forEach(({ source, points }, number) => {
    for (const [name, flag] of [["untrusted", UNTRUSTED], ["crossed", CROSSED]]) {
      for (const [since, until] of stretches(points, flag, end)) {
        const box = { x: x(since), width: Math.max(x(until) - x(since), 1), y: TOP + number * lane, height: lane };
        svg.append(shape("rect", { class: name, ...box }, shape("title", {}, `${source}: ${name}`)));
      }
    }
  });
  for (const { source, points } of books) {
    ["good", "bad"].forEach((tone, side) => {
      svg.append(shape("path", { class: `price ${tone} ${source} ${books.length > 1 ? "paired" : ""}`, d: steps(points, side + 1, end, x, y) }));
    });
  }
  const cursor = shape("path", { class: "cursor" });
  svg.append(cursor, ...incidents.map((incident) => {
    const mark = shape("path", { class: `mark ${incident.source}`, d: `M${x(incident.at)} ${TOP - 2}l-6 -12h12z` }, shape("title", {}, incident.summary));
    mark.addEventListener("click", () => choose(incident));
    return mark;
  }));
  const sources = books.length > 1 ? "The node has solid lines and the upper shading, the Indexer dashed lines and the lower." : books[0]?.source ?? "";
  const key = [["good", "bid"], ["bad", "ask"], ["crossed", "crossed"], ["untrusted", "not trusted"], ["dim", sources]];
  const heading = element("div", "heading", element("h2", "", market), element("div", "key", ...key.map((each) => element("span", ...each))));
  const point = (at) => cursor.setAttribute("d", at === null ? "" : `M${x(at)} ${TOP}V${HEIGHT - BOTTOM}`);
  return Object.assign(element("section", "card chart", heading, svg), { point });
}
