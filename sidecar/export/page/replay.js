import { chart } from "./chart.js";
import { $, counted, element } from "./dom.js";
import { incidentItem } from "./incidents.js";
import { drawLadders } from "./ladder.js";

const data = JSON.parse($("data").textContent);
const isoTime = (at) => new Date(Math.min(at * 1000, 8e15)).toISOString();
const overDays = data.extent[1] - data.extent[0] > 86400;
const axisLabel = (at) => (data.timed ? isoTime(at).slice(overDays ? 5 : 11, 19).replace("T", " ") : `message ${Math.round(at)}`);
const charts = new Map();
const items = new Map();

// The level that an incident is about. For a crossing, that is the first that was popped.
const suspectOf = ({ evidence }) => evidence.level ?? (evidence.price ? evidence : evidence.pops?.[0]);
const isSuspect = (incident, side, level) => suspectOf(incident)?.side === side && suspectOf(incident).price === level[0];

function showMoment(incident, { at, record, book }) {
  const distance = at - incident.at;
  const relative = record === incident.record ? "at the incident"
    : record === incident.record - 1 ? "just before"
    : `${Math.abs(distance).toFixed(data.timed ? 2 : 0)} ${data.timed ? "s" : "messages"} ${distance < 0 ? "before" : "after"}`;
  $("moment").textContent = `${data.timed ? `${isoTime(at).slice(11, 23)} UTC` : axisLabel(at)}, ${relative}`;
  $("book-note").textContent = [
    book.reasons.length ? `The book was not trusted: ${book.reasons.join(", ").replaceAll("_", " ")}.` : "",
    book.more_popped ? `The tables leave out ${counted(book.more_popped, "more popped level")}.` : "",
    "Drag the slider to see the book before and after the incident.",
  ].join(" ");
  drawLadders(book, suspectOf(incident));
  $("orders").replaceChildren(...["bid", "ask"].flatMap((side) => book[`${side}s`]
    .filter((level) => level[3] && isSuspect(incident, side, level))
    .flatMap((level) => [
      element("h3", "", `Orders at the ${side} of ${level[0]}`),
      ...level[3].map((order) => element("p", order.order_id === incident.evidence.order_id ? "suspect" : "", `${order.remaining} left of ${order.order_id}`)),
    ])));
  for (const [market, each] of charts) each.point(market === incident.market ? at : null);
}

function choose(incident) {
  for (const [id, item] of items) item.classList.toggle("chosen", id === incident.id);
  const all = data.books.find((book) => book.source === incident.source && book.market === incident.market)?.ladders ?? [];
  const [since, until] = [incident.at - data.around, (incident.until ?? incident.at) + data.around];
  const isExact = ({ record }) => record === incident.record || record === incident.record - 1;
  const moments = all.filter((each) => incident.has_ladder && (isExact(each) || (each.at >= since && each.at <= until)));
  $("book").hidden = !moments.length;
  if (!moments.length) {
    for (const each of charts.values()) each.point(incident.at);
    return;
  }
  // What was evicted or replaced is gone by the incident's own moment.
  const isGone = incident.kind === "missing_removal" && !["stale_level", "phantom"].includes(incident.reason);
  const first = Math.max(moments.findLastIndex((each) => each.record <= incident.record - isGone), 0);
  $("book-title").textContent = `${incident.market} on the ${incident.source}: ${(incident.reason ?? incident.kind).replaceAll("_", " ")}`;
  Object.assign($("slider"), { max: moments.length - 1, value: first, oninput: () => showMoment(incident, moments[$("slider").value]) });
  showMoment(incident, moments[first]);
}

for (const incident of data.incidents) {
  const item = incidentItem(incident);
  item.querySelector(":scope > a")?.remove();
  item.firstChild.addEventListener("click", () => choose(incident));
  items.set(incident.id, item);
}
for (const market of data.markets) {
  const books = data.books.filter((book) => book.market === market);
  const marked = data.incidents.filter((each) => (each.market ?? market) === market && books.some((book) => book.source === each.source));
  charts.set(market, chart(market, books, marked, data.extent, axisLabel, (incident) => {
    choose(incident);
    $("incidents").scrollTop += items.get(incident.id).getBoundingClientRect().top - $("incidents").getBoundingClientRect().top;
    $("book").scrollIntoView({ block: "nearest" }); // in one column, it is below all the charts
  }));
}
$("name").textContent = data.name;
$("version").textContent = `dYdX book sidecar v${data.version}${data.timed ? ` · ${isoTime(data.extent[0]).slice(0, 10)}, in UTC` : ""}`;
$("charts").append(...charts.values());
$("incidents").append(...items.values());
$("incident-count").textContent = data.incidents.length ? "oldest first" : "none";
$("summary").textContent = data.summary;
$("left-out").textContent = `The charts show each book every ${+data.step.toPrecision(2)} ${data.timed ? "s" : "messages"}, and also at the incidents whose book is kept.`
  + (data.left_out.length ? ` To stay small, this page leaves out ${data.left_out.join("; ")}. Use --markets or --at to make a page of less.` : "");
if (data.gravest) choose(data.incidents.find((each) => each.id === data.gravest));
