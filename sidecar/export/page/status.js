import { $, ago, badge, clockTime, counted, element, marketLink, reconcile, span } from "./dom.js";
import { incidentItem } from "./incidents.js";
import { drawLadders } from "./ladder.js";

const REFRESH_MS = 2000;
const DEPTH = 8;
const INCIDENTS = { node: 60, indexer: 30 };  // each has its own share, so that neither crowds the other out
const TONES = { live: "good", syncing: "warn", "chain halted": "warn", "nothing to watch": "warn" };
const REASONS = {
  unsynced: "There is no snapshot, or the best price is past the levels that it had.",
  stalled: "The stream, or this book alone, has gone silent.",
  lagging: "The stream is too far behind its own source.",
  behind: "The latest block is over a minute old by this sidecar's clock. Either the source is behind or that clock is wrong.",
  unconfirmed: "The source has stopped answering queries for its height.",
  crossed: "The best bid is at or above the best ask.",
  wrong_best_price: "A best price is wrong, or was in the last 30 s.",
  lost_update: "In the last 30 s the stream showed that it had lost an update.",
  disputed: "The node or the REST API gives best prices that this book has not had.",
};

let markets = [];
let paused = false;
let lastRequest = 0;

const inWords = (reason) => reason.replaceAll("_", " ");

// One line for each reason why some of a source's books are not trusted.
function reasonLines(source) {
  const reasons = markets.filter((market) => market.source === source.source).flatMap((market) => market.reasons);
  return [...new Set(reasons)].map((reason) => {
    const books = counted(reasons.filter((each) => each === reason).length, "book");
    return element("p", "reason", element("strong", "bad", `${books} not trusted: ${inWords(reason)}. `), REASONS[reason] ?? "");
  });
}

function sourceCard(source, now) {
  const hasUntrusted = source.trusted < source.markets;
  const tone = source.state === "live" && hasUntrusted ? "dim" : TONES[source.state] ?? "bad";
  const facts = [
    `${source.synced} of ${counted(source.markets, "book")} synced`,
    `${source.trusted} trusted`,
    `${source.crossed} crossed`,
    source.last_message ? `last message ${ago(source.last_message, now)}` : "no message yet",
    counted(source.stalls, "stall"),
    counted(source.reconnects, "reconnect"),
  ];
  const freshness = [
    !source.height ? "No height yet"
      : source.lag_blocks === null ? `Height ${source.height}, lag not known`
      : `Height ${source.height}, ${counted(source.lag_blocks, "block")} behind its source`,
    source.block_age_seconds === null ? "age of the latest block not known"
      : `latest block ${span(Math.max(0, source.block_age_seconds))} old`,
    source.audit_age_seconds === null ? "no audits" : `longest wait for an audit ${span(source.audit_age_seconds)}`,
  ];
  const when = source.last_problem_time ? `, ${ago(source.last_problem_time, now)}` : "";
  return element(
    "div", "card source",
    element("div", "heading",
      element("h2", "", source.source === "node" ? "Full node " : "Indexer ", element("span", "dim", source.address ?? "")),
      element("div", "",
        hasUntrusted ? element("span", "verdict bad", source.trusted ? "partly trusted" : "not trusted") : null,
        badge(tone, source.state))),
    ...source.notices.map((notice) => element("p", "notice warn", notice)),
    ...reasonLines(source),
    element("p", "", facts.join(" · ")),
    element("p", "", freshness.join(" · ")),
    source.last_problem ? element("p", "dim", `Last problem${when}: ${source.last_problem}`) : null,
  );
}

function stateOf(market) {
  if (!market.synced) return ["warn", "unsynced"];
  const crossed = market.crossed ? `crossed ${market.crossed_seconds.toFixed(0)} s` : null;
  if (market.stream !== "live") return [TONES[market.stream] ?? "bad", [crossed, market.stream].filter(Boolean).join(", ")];
  if (crossed) return [market.source === "node" ? "bad" : "warn", crossed];
  if (market.absent) return ["warn", counted(market.absent, "absent level")];
  if (market.phantoms) return ["warn", counted(market.phantoms, "phantom")];
  return market.reasons.length ? ["bad", "not trusted"] : ["good", "ok"];
}

const distrust = (market) => market.reasons.map(inWords).join(", ");

function marketRow(market) {
  const count = (value, extra = "") => element("td", `number ${extra} ${value ? "" : "dim"}`, String(value));
  return element(
    "tr", "",
    element("td", "", marketLink(market, market.market)),
    element("td", "", market.source),
    element("td", "", badge(...stateOf(market))),
    element("td", `trusted ${distrust(market) ? "bad" : "good"}`, distrust(market) ? `no: ${distrust(market)}` : "yes"),
    element("td", "number wide", market.bid ?? "–"),
    element("td", "number wide", market.ask ?? "–"),
    count(market.crossings, "wide"), count(market.pops, "wide"), count(market.traps, "wide"),
    count(market.missing_removals, "wide"),
  );
}

function drawMarkets() {
  const words = $("filter").value.toLowerCase().split(/\s+/);
  const shown = markets.filter((market) => {
    const text = `${market.market} ${market.source} ${stateOf(market)[1]} ${distrust(market)}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  $("market-count").textContent = `${shown.length} of ${markets.length} books, worst first`;
  reconcile($("markets").tBodies[0], shown, (market) => `${market.source} ${market.market}`, marketRow);
}

// What is still going on comes first, the node's before the Indexer's; then the rest, newest first.
async function getIncidents(chosen) {
  const wanted = $("incident-source").value || chosen?.get("source");
  const asked = Object.entries(INCIDENTS).filter(([source]) => !wanted || source === wanted);
  const lists = await Promise.all([true, false].flatMap((open) => asked.map(([source, limit]) => {
    const query = { source, open, limit, kind: $("incident-kind").value, market: chosen?.get("market") ?? "" };
    return get(`api/incidents?${new URLSearchParams(query)}`);
  })));
  const over = lists.slice(asked.length).flat().sort((a, b) => (b.time ?? "").localeCompare(a.time ?? ""));
  return [...new Map([...lists.slice(0, asked.length).flat(), ...over].map((each) => [each.id, each])).values()];
}

function drawBook(chosen, book) {
  $("book").hidden = !chosen;
  $("incident-scope").textContent = chosen ? `of ${chosen.get("market")}` : "";
  if (!chosen) return;
  $("book-title").textContent = `${chosen.get("market")} on the ${chosen.get("source")}`;
  const { stream, reasons = [] } = markets.find((each) => each.source === book?.source && each.market === book.market) ?? {};
  $("book-trust").textContent = reasons.length ? `Not trusted. ${reasons.map((each) => REASONS[each] ?? each).join(" ")}` : "";
  $("book-note").textContent = !book ? "This market is not being watched."
    : !book.synced ? "This book is waiting for a snapshot."
    : stream && stream !== "live" ? `This book may be out of date, because its stream is in the state "${stream}".`
    : "Asks are above the line and bids below. Shaded levels are crossed. The uncrossed view drops those that are struck through."
      + (book.phantoms ? ` The node has long lacked ${book.phantoms.map((each) => `the ${each.join(" at ")}`).join(", ")}.` : "")
      + (book.absent ? ` The node has long had ${counted(book.absent.length, "level")} that this book lacks, such as the ${book.absent[0].join(" at ")}.` : "");
  drawLadders(book);
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function chosenMarket() {
  const hash = new URLSearchParams(location.hash.slice(1));
  const [source, market] = [hash.get("source"), hash.get("market")];
  return market && ["node", "indexer"].includes(source) ? new URLSearchParams({ source, market }) : null;
}

async function refresh() {
  const request = ++lastRequest;
  const chosen = chosenMarket();
  let problem = null;
  try {
    const [status, incidents, books] = await Promise.all([
      get("api/status"),
      getIncidents(chosen),
      chosen ? get(`api/books?depth=${DEPTH}&${chosen}`) : [],
    ]);
    if (request !== lastRequest) return;
    document.title = `${status.host} · dYdX book sidecar`;
    $("host").textContent = `on ${status.host}`;
    $("clock").textContent = [
      `v${status.version}`,
      status.since && `watching ${status.simulated ? "the simulator " : ""}since ${status.since.slice(0, 10)} ${clockTime(status.since)}`,
      status.time && `as of ${clockTime(status.time)}`,
    ].filter(Boolean).join(" · ");
    markets = status.markets;
    $("sources").replaceChildren(...status.sources.map((source) => sourceCard(source, status.time)));
    drawMarkets();
    drawBook(chosen, books[0]);
    $("no-incidents").hidden = incidents.length > 0;
    reconcile($("incidents"), incidents, (incident) => incident.id, incidentItem);
  } catch (error) {
    problem = `The sidecar is not answering (${error.message}). What is shown is out of date.`;
  }
  $("offline").textContent = problem;
  $("offline").hidden = !problem;
  document.body.classList.toggle("offline", Boolean(problem));
}

async function keepFresh() {
  if (!paused && !document.hidden) await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

$("filter").addEventListener("input", drawMarkets);
for (const id of ["incident-source", "incident-kind"]) $(id).addEventListener("change", refresh);
$("pause").addEventListener("click", () => {
  paused = !paused;
  $("pause").textContent = paused ? "Resume" : "Pause";
  $("pause").setAttribute("aria-pressed", String(paused));
});
addEventListener("hashchange", async () => {
  await refresh();
  if (chosenMarket()) $("book").scrollIntoView({ block: "nearest" });
});
keepFresh();
