"use strict";
// Whatever came from upstream reaches the page as text nodes only, never as markup.

const REFRESH_MS = 2000;
const DEPTH = 8;
const INCIDENTS = 60;
const TONES = { live: "good", syncing: "warn", "chain halted": "warn", stalled: "bad", down: "bad" };

const $ = (id) => document.getElementById(id);
let markets = [];
let paused = false;
let lastRequest = 0;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null));
  return node;
}

function link(href, text) {
  return Object.assign(element("a", "", text), { href });
}

const badge = (tone, text) => element("span", `badge ${tone}`, text);
const marketLink = ({ source, market }, text) => link(`#${new URLSearchParams({ source, market })}`, text);
const clockTime = (iso) => `${iso.slice(11, 19)} UTC`;

function ago(iso, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(iso)) / 1000);
  if (seconds < 120) return `${seconds.toFixed(0)} s ago`;
  return seconds < 7200 ? `${(seconds / 60).toFixed(0)} min ago` : `${(seconds / 3600).toFixed(0)} h ago`;
}

// Redraws only what changed, so that focus, a text selection and open evidence survive a refresh.
function reconcile(parent, items, keyOf, draw) {
  const old = new Map([...parent.children].map((node) => [node.key, node]));
  const nodes = items.map((item) => {
    const key = keyOf(item);
    const drawn = JSON.stringify(item);
    const before = old.get(key);
    return before?.drawn === drawn ? before : Object.assign(draw(item), { key, drawn, open: before?.open });
  });
  const kept = new Set(nodes);
  for (const node of old.values()) if (!kept.has(node)) node.remove();
  nodes.forEach((node, at) => {
    if (parent.children[at] !== node) parent.insertBefore(node, parent.children[at] ?? null);
  });
}

function sourceCard(source, now) {
  const facts = [
    `${source.synced} of ${source.markets} books synced`,
    `${source.crossed} crossed`,
    source.height ? `height ${source.height}` : null,
    source.last_message ? `last message ${ago(source.last_message, now)}` : "no message yet",
    `${source.stalls} stalls`,
    `${source.reconnects} reconnects`,
  ];
  const when = source.last_problem_time ? `, ${ago(source.last_problem_time, now)}` : "";
  return element(
    "div", "card source",
    element("div", "heading",
      element("h2", "", source.source === "node" ? "Full node" : "Indexer"),
      badge(TONES[source.state], source.state)),
    element("p", "", facts.filter(Boolean).join(" · ")),
    source.last_problem ? element("p", "dim", `Last problem${when}: ${source.last_problem}`) : null,
  );
}

function stateOf(market) {
  if (!market.synced) return ["warn", "unsynced"];
  if (!market.crossed) return ["good", "ok"];
  return [market.source === "node" ? "bad" : "warn", `crossed ${market.crossed_seconds.toFixed(0)} s`];
}

function marketRow(market) {
  const count = (value, extra = "") => element("td", `number ${extra} ${value ? "" : "dim"}`, String(value));
  return element(
    "tr", "",
    element("td", "", marketLink(market, market.market)),
    element("td", "", market.source),
    element("td", "", badge(...stateOf(market))),
    element("td", "number wide", market.bid ?? "–"),
    element("td", "number wide", market.ask ?? "–"),
    count(market.crossings, "wide"), count(market.pops), count(market.traps, "wide"), count(market.missing_removals),
  );
}

function drawMarkets() {
  const words = $("filter").value.toLowerCase().split(/\s+/);
  const shown = markets.filter((market) => {
    const text = `${market.market} ${market.source} ${stateOf(market)[1]}`.toLowerCase();
    return words.every((word) => text.includes(word));
  });
  $("market-count").textContent = `${shown.length} of ${markets.length} books, worst first`;
  reconcile($("markets").tBodies[0], shown, (market) => `${market.source} ${market.market}`, marketRow);
}

function incidentItem(incident) {
  const what = incident.kind.replace("_", " ") + (incident.reason ? `: ${incident.reason}` : "");
  const lasted = incident.duration_seconds === null ? "" : ` after ${incident.duration_seconds.toFixed(1)} s`;
  const ending = incident.open ? "still going" : incident.ended && `ended${lasted} (${incident.ended})`;
  return element(
    "details", "",
    element("summary", "",
      element("span", "dim", `${incident.time.slice(5, 10)} ${clockTime(incident.time)}`),
      badge(incident.source === "node" ? "bad" : "warn", what),
      element("span", "", `${incident.source} ${incident.market ?? ""}`),
      incident.count > 1 ? element("span", "warn", `× ${incident.count}`) : null,
      ending ? element("span", incident.open ? "bad" : "dim", ending) : null,
      element("p", "dim", incident.summary)),
    incident.market ? marketLink(incident, "Show the book") : null,
    incident.recording ? link(`api/recordings/${encodeURIComponent(incident.recording)}`, "Flight recording") : null,
    element("pre", "", JSON.stringify(incident, null, 2)),
  );
}

// Prices are plain decimals that may not fit a float, so they are compared as padded text.
function sortable(price) {
  const [whole, fraction = ""] = price.split(".");
  return whole.padStart(80, "0") + fraction.padEnd(80, "0");
}

function ladderRows(book, side) {
  const raw = book[`${side}s`];
  const view = new Map(book[`uncrossed_${side}s`].map((level) => [level[0], level]));
  const rival = book[side === "bid" ? "asks" : "bids"][0];
  const row = (level, className, note) => element(
    "tr", `${side} ${className}`,
    element("td", "note", note),
    element("td", "price", level?.[0] ?? " "), element("td", "", level?.[1] ?? ""),
    element("td", "dim", String(level?.[2] ?? "")),
  );
  return raw.map((level) => {
    const [bid, ask] = side === "bid" ? [level, rival] : [rival, level];
    const crossed = rival !== undefined && sortable(bid[0]) >= sortable(ask[0]);
    const kept = view.get(level[0]);
    return [
      row(level, `${crossed ? "crossed" : ""} ${kept ? "" : "popped"}`, kept ? (crossed ? "crossed" : "") : "popped"),
      row(kept, kept ? "" : "gap", kept && kept[1] !== level[1] ? "cut by a trap" : ""),
    ];
  });
}

function drawBook(chosen, book) {
  $("book").hidden = !chosen;
  $("incident-scope").textContent = chosen ? `of ${chosen.get("market")}` : "";
  if (!chosen) return;
  $("book-title").textContent = `${chosen.get("market")} on the ${chosen.get("source")}`;
  $("book-note").textContent = !book ? "This market is not being watched."
    : !book.synced ? "This book is waiting for a snapshot."
    : "Asks above the line, bids below. Shaded levels are crossed; the uncrossed view drops those struck through.";
  const [asks, bids] = book ? [ladderRows(book, "ask").reverse(), ladderRows(book, "bid")] : [[], []];
  bids[0]?.forEach((row) => row.classList.add("spread"));
  ["raw", "uncrossed"].forEach((id, column) => {
    const head = element("tr", "", element("th", "note"), ...["Price", "Size", "Offset"].map((name) => element("th", "", name)));
    $(id).replaceChildren(head, ...[...asks, ...bids].map((pair) => pair[column]));
  });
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
      get(`api/incidents?limit=${INCIDENTS}&${chosen ?? ""}`),
      chosen ? get(`api/books?depth=${DEPTH}&${chosen}`) : [],
    ]);
    if (request !== lastRequest) return;
    $("clock").textContent = `v${status.version}${status.time ? ` · as of ${clockTime(status.time)}` : ""}`;
    $("sources").replaceChildren(...status.sources.map((source) => sourceCard(source, status.time)));
    markets = status.markets;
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
