// Asks the daemon for its state, again and again, and keeps the page up to date with it.

import { findingCards } from "./findings.js";
import { count, element, revive } from "./parts.js";
import { watchCards } from "./watches.js";

const REFRESH_MS = 2000;

const filter = document.getElementById("filter");
const parts = [
  { id: "reload", path: "api/daemon", draw: refusedReload },
  { id: "watches", path: "api/watches", draw: watchCards },
  { id: "findings", path: "api/violations", draw: findingCards },
];

function refusedReload({ refused_reload: refused }) {
  if (!refused) return "";
  return element("div", "card refused",
    element("strong", "failed", `The reload at ${refused.at} was refused. The old configuration is in force.`),
    element("pre", "", refused.error));
}

function keyOf(node) {
  return node ? `${keyOf(node.parentElement.closest("[data-key]"))}/${node.dataset.key}` : "";
}

// What the reader has unfolded stays so.
function redraw(part) {
  const root = document.getElementById(part.id);
  const open = new Set([...root.querySelectorAll("details[open]")].map(keyOf));
  root.replaceChildren(part.draw(part.facts, filter.value.trim()));
  for (const details of root.querySelectorAll("details")) details.open = open.has(keyOf(details));
  part.drawn = part.text;
}

// A part that is unchanged, or in which the reader has selected text, is left alone.
async function load(part) {
  const response = await fetch(part.path, { signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error(`${part.path} answered ${response.status}`);
  part.text = await response.text();
  part.facts = JSON.parse(part.text, revive);
  const selection = getSelection();
  const isInUse = !selection.isCollapsed && document.getElementById(part.id).contains(selection.anchorNode);
  if (part.drawn !== part.text && !isInUse) redraw(part);
  return part.facts;
}

async function refresh() {
  const status = document.getElementById("status");
  try {
    const [{ host }, watches, findings] = await Promise.all(parts.map(load));
    document.title = `contractmon on ${host}`;
    document.getElementById("host").textContent = `on ${host}`;
    status.textContent = `${count(watches.length, "watch", "watches")}, ${count(findings.length, "finding")}`;
    status.className = "";
  } catch (error) {
    status.textContent = `The daemon does not answer, so this may be out of date (${error.message}).`;
    status.className = "failed";
  }
  setTimeout(refresh, REFRESH_MS);
}

// The filter is kept in the address, so that a link can lead to one finding.
filter.value = new URLSearchParams(location.search).get("filter") ?? "";
filter.addEventListener("input", () => {
  history.replaceState(null, "", filter.value ? `?${new URLSearchParams({ filter: filter.value })}` : location.pathname);
  parts.filter((part) => part.facts).forEach(redraw);
});
refresh();
