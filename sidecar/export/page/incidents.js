// One incident: a line to skim, and its evidence in words and small tables.

import { badge, clockTime, counted, element, link, marketLink } from "./dom.js";

const ENDINGS = {
  uncrossed: "the book uncrossed", eviction: "an eviction", snapshot: "a snapshot", lost_sync: "the book lost its sync",
  delivered: "the stream delivered", chain_resumed: "the chain resumed", caught_up: "it caught up",
  no_heights: "its heights stopped", retired: "nothing left to watch", sidecar_stopped: "the sidecar stopped",
  folded: "it calmed down",
};
const FAULTS = {
  connection: "our connection's; other clients may be fine", stream: "the Indexer's stream, for every client",
  store: "the Indexer's store", unknown: "not known",
};
const yesNo = (value) => (value ? "yes" : "no");
const seconds = (value) => `${Number(value).toFixed(1)} s`;
const FACTS = [
  ["order_id", "Order"], ["side", "Side"], ["price", "Price"], ["size", "Size"], ["filled", "Filled"],
  ["good_til_block", "Good until block"], ["good_til_block_time", "Good until"], ["why", "How we know"],
  ["remainder", "Left after the trap"], ["popped_seconds", "Popped for", seconds],
  ["unchanged_seconds", "Unchanged for", seconds], ["lacked_seconds", "The two sources have differed for", seconds],
  ["fault", "Whose fault", (fault) => FAULTS[fault] ?? fault], ["late_books", "Only the books are late", yesNo],
  ["rest_asked", "REST was asked", yesNo], ["best_price", "It was the best price", yesNo],
  ["since_snapshot", "Unchanged since the snapshot", yesNo], ["connection", "Connection"],
  ["silent_seconds", "Silent for", seconds], ["lag_blocks", "Blocks behind"],
  ["stream_height", "The stream's height"], ["source_height", "The source's height"],
];
const LEVELS = [["level", "Suspect"], ["against", "Against"], ["bid", "Best bid"], ["ask", "Best ask"]];

const row = (tag, ...cells) => element("tr", "", ...cells.map((cell) => element(tag, "", String(cell ?? ""))));

function evidenceTables({ evidence, height }) {
  const levels = LEVELS.filter(([key]) => evidence[key]).map(([key, role]) => [role, evidence[key]]);
  const rows = [...levels, ...(evidence.pops ?? []).map((level) => ["Popped", level])];
  const verdicts = rows.some(([, level]) => level.verdict);
  const facts = FACTS.filter(([key]) => (evidence[key] ?? null) !== null)
    .map(([key, words, shown = String]) => [words, shown(evidence[key])]);
  for (const [, level] of levels) if (level.orders) facts.push([`Orders at the ${level.side}`, level.orders.join("\n")]);
  const unlisted = (evidence.pop_count ?? 0) - (evidence.pops?.length ?? 0);
  if (unlisted > 0) facts.push(["Not listed", counted(unlisted, "more pop")]);
  if (height) facts.push(["Found at height", height]);
  return [
    rows.length ? element("table", "evidence",
      row("th", "", "Side", "Price", "Size", "Offset", verdicts ? "The node's verdict" : ""),
      ...rows.map(([role, each]) => row("td", role, each.side, each.price, each.size, each.offset, each.verdict))) : null,
    element("table", "evidence facts", ...facts.map((fact) => row("td", ...fact))),
  ];
}

export function incidentItem(incident, before) {
  const what = (incident.kind + (incident.reason ? `: ${incident.reason}` : "")).replaceAll("_", " ");
  const lasted = incident.duration_seconds === null ? "" : ` after ${seconds(incident.duration_seconds)}`;
  const ending = incident.open ? "still going"
    : incident.ended && `ended${lasted}: ${ENDINGS[incident.ended] ?? incident.ended}`;
  const json = element("pre", "", JSON.stringify(incident, null, 2));
  json.hidden = before?.querySelector("pre").hidden ?? true;
  const toggle = Object.assign(element("button", "", "JSON"), { type: "button" });
  toggle.addEventListener("click", () => { json.hidden = !json.hidden; });
  return element(
    "details", "",
    element("summary", "",
      element("span", "dim", incident.time ? `${incident.time.slice(5, 10)} ${clockTime(incident.time)}` : ""),
      badge(incident.source === "node" ? "bad" : "warn", what),
      element("span", "", `${incident.source} ${incident.market ?? ""}`),
      incident.simulated ? badge("dim", "simulated") : null,
      incident.count > 1 ? element("span", "warn", `× ${incident.count}`) : null,
      ending ? element("span", incident.open ? "bad" : "dim", ending) : null,
      element("p", "dim", incident.summary)),
    ...evidenceTables(incident),
    incident.market ? marketLink(incident, "Show the book") : null,
    incident.recording ? link(`api/recordings/${encodeURIComponent(incident.recording)}`, "Flight recording") : null,
    toggle,
    incident.recording ? element("p", "dim", "Download it, and then: ",
      element("code", "", `book-sidecar replay ${incident.recording.replace(/[^\w.-]/g, "_")} --html incident.html`)) : null,
    json,
  );
}
