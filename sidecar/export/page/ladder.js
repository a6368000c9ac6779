// A book as two ladders, raw beside uncrossed, for the status page and the replay page.

import { $, element } from "./dom.js";

// Prices are plain decimals that may not fit a float, so they are compared as padded text.
function sortable(price) {
  const [whole, fraction = ""] = price.split(".");
  return whole.padStart(80, "0") + fraction.padEnd(80, "0");
}

function ladderRows(book, side, suspect) {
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
    const phantom = book.phantoms?.some(([its, price]) => its === side && price === level[0]);
    const marks = [crossed && "crossed", !kept && "popped", phantom && "phantom"].filter(Boolean);
    if (suspect?.side === side && suspect.price === level[0]) marks.push("suspect");
    return [
      row(level, marks.join(" "), marks.at(-1) ?? ""),
      row(kept, kept ? "" : "gap", kept && kept[1] !== level[1] ? "cut by a trap" : ""),
    ];
  });
}

// `suspect` is the side and price of a level to pick out.
export function drawLadders(book, suspect) {
  const [asks, bids] = book ? [ladderRows(book, "ask", suspect).reverse(), ladderRows(book, "bid", suspect)] : [[], []];
  bids[0]?.forEach((row) => row.classList.add("spread"));
  ["raw", "uncrossed"].forEach((id, column) => {
    const head = element("tr", "", element("th", "note"), ...["Price", "Size", "Offset"].map((name) => element("th", "", name)));
    $(id).replaceChildren(head, ...[...asks, ...bids].map((pair) => pair[column]));
  });
}
