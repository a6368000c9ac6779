// Whatever came from upstream reaches the page through these, as text nodes and never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child !== null));
  return node;
}

export const link = (href, text) => Object.assign(element("a", "", text), { href });
export const badge = (tone, text) => element("span", `badge ${tone}`, text);
export const marketLink = ({ source, market }, text) => link(`#${new URLSearchParams({ source, market })}`, text);
export const clockTime = (iso) => `${iso.slice(11, 19)} UTC`;
export const counted = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export function span(seconds) {
  if (seconds < 120) return `${seconds.toFixed(0)} s`;
  return seconds < 7200 ? `${(seconds / 60).toFixed(0)} min` : `${(seconds / 3600).toFixed(0)} h`;
}

export const ago = (iso, now) => `${span(Math.max(0, (Date.parse(now) - Date.parse(iso)) / 1000))} ago`;

// Redraws only what changed, so that focus, a text selection and open evidence survive a refresh.
export function reconcile(parent, items, keyOf, draw) {
  const old = new Map([...parent.children].map((node) => [node.key, node]));
  const nodes = items.map((item) => {
    const key = keyOf(item);
    const drawn = JSON.stringify(item);
    const before = old.get(key);
    return before?.drawn === drawn ? before : Object.assign(draw(item, before), { key, drawn, open: before?.open });
  });
  const kept = new Set(nodes);
  for (const node of old.values()) if (!kept.has(node)) node.remove();
  nodes.forEach((node, at) => {
    if (parent.children[at] !== node) parent.insertBefore(node, parent.children[at] ?? null);
  });
}
