// Draws the daemon's watches and findings. All text goes in as text nodes, never as markup.

const REFRESH_MS = 2000;
const MAX_FINDINGS = 200;
const LOOKS_LIKE_AN_ADDRESS = 1 << 22;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

// Control characters and direction marks could disguise the text around them.
const printable = (text) =>
  text.replace(/[\0-\t\v-\x1f\x7f-\x9f\u200e\u200f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);

function revive(_key, value, context) {
  if (typeof value === "string") return printable(value);
  const isRounded = Number.isInteger(value) && !Number.isSafeInteger(value);
  return isRounded && context ? BigInt(context.source) : value;
}

const count = (number, one, many = `${one}s`) => `${number.toLocaleString("en")} ${number === 1 ? one : many}`;
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const badge = (word) => element("span", `badge ${word}`, word);
const faint = (...children) => element("p", "faint", ...children);

function spell(value) {
  if (value === null || value === undefined) return "_";
  if (typeof value === "string") return `"${value}"`;
  return value >= LOOKS_LIKE_AN_ADDRESS ? `0x${value.toString(16)}` : `${value}`;
}

function line(location) {
  if (location.file && location.line) return `${location.file.split("/").pop()}:${location.line}`;
  return location.address ?? "an unknown place";
}

function watchRow(watch) {
  const inState = (state) => watch.processes.filter((process) => process.state === state);
  const [watched, failed] = [inState("watching"), inState("failed")];
  const ifWatching = (text) => (watched.length ? text : "–");
  const detail = watch.reason ? element(watch.reason.includes("\n") ? "pre" : "p", "faint", watch.reason) : [
    count(watched.length, "process", "processes"), `, ${count(watch.probes, "probe")}`,
    failed.length > 0 && element("details", "",
      element("summary", "failed", `${failed.length} not watched`),
      failed.map((process) => element("pre", "faint", `${process.pid}: ${process.detail}`))),
  ];
  const cells = [
    [element("strong", "", watch.name), faint(watch.selector)],
    badge(watch.state),
    detail,
    [ifWatching(percent(watch.coverage)), watched.length > 0 && faint(`locks ${percent(watch.prediction_coverage)}`)],
    [ifWatching(percent(watch.overhead)), faint(`budget ${watch.budget}`)],
    [watch.events.toLocaleString("en"), faint(`${watch.lost.toLocaleString("en")} lost`)],
    watch.findings,
  ];
  return element("tr", "", cells.map((cell) => element("td", "", cell)));
}

// Clauses with the same verdict and reason share a line.
function verdictRow(watch) {
  const groups = new Map();
  for (const clause of watch.contracts.filter(({ kind }) => !["sync", "lock", "drop"].includes(kind))) {
    const key = `${clause.verdict} ${clause.reason}`;
    groups.set(key, [...(groups.get(key) ?? []), clause]);
  }
  const cell = element("td", "verdicts", [...groups.values()].map((clauses) => element("div", "",
    badge(clauses[0].verdict), ` ${clauses.map(({ name }) => name).join(", ")}`,
    clauses[0].reason && faint(clauses[0].reason),
    clauses.filter(({ overlap }) => overlap).map(({ kind, overlap }) => timeline({ kind, ...overlap })))));
  cell.colSpan = 7;
  return element("tr", "", cell);
}

function watchTable(watches) {
  if (!watches.length) return faint("No watch is configured. Add one to the configuration, and reload the daemon.");
  const titles = ["Watch", "State", "Processes", "Coverage", "Overhead", "Events", "Findings"];
  return element("table", "", element("tr", "", titles.map((title) => element("th", "", title))),
    watches.flatMap((watch) => [watchRow(watch), verdictRow(watch)]));
}

function callBox(call) {
  const known = call.args.findLastIndex((value) => value !== null) + 1;
  const result = call.ret === null ? "" : ` = ${spell(call.ret)}`;
  const place = call.location && element("span", "place", line(call.location));
  if (place) place.title = call.location.file ?? "";
  const locks = call.locks.map((held) =>
    `holding ${held.shared ? "read " : ""}lock ${spell(held.lock)}${held.taken_at ? ` since ${line(held.taken_at)}` : ""}`);
  return [
    element("code", "", `${call.fn}(${call.args.slice(0, known).map(spell).join(", ")})${result}`),
    faint(place, call.location?.function && ` in ${call.location.function}`, place && " · ",
      locks.join("; ") || "no lock seen held"),
  ];
}

// A call that overlaps the other thread's gets a row for its return too.
function steps(sides) {
  return sides.flatMap(({ role, calls }) => {
    const others = sides.filter((side) => side.role !== role).flatMap((side) => side.calls);
    const moments = others.flatMap((call) => [call.entered, call.exited]);
    return calls.flatMap((call) => [
      { role, at: call.entered, content: callBox(call) },
      ...(moments.some((moment) => call.entered < moment && moment < call.exited)
        ? [{ role, at: call.exited, content: faint(`… ${call.fn} returns`) }] : []),
    ]);
  }).sort((a, b) => a.at - b.at);
}

function timeline(finding) {
  const sides = ["target", "spoiler"].map((role) => ({ role, ...finding[role] })).filter((side) => side.calls?.length);
  const rows = steps(sides);
  const inRows = (node, first, last = first) => {
    node.style.gridRow = `${first + 2} / ${last + 3}`;
    return node;
  };
  const hasRoles = finding.kind === "contract";
  return element("div", "timeline",
    sides.flatMap(({ role, tid, thread }) => {
      const isOwn = (row) => row.role === role;
      const title = `${hasRoles ? `${role}: ` : ""}thread ${tid}${thread ? ` "${thread}"` : ""}`;
      return [
        inRows(element("div", `thread ${role}`, title), -1),
        inRows(element("div", `bar ${role}`), rows.findIndex(isOwn), rows.findLastIndex(isOwn)),
      ];
    }),
    rows.map((row, index) => inRows(element("div", `call ${row.role}`, row.content), index)));
}

function findingCard(finding) {
  const values = Object.entries(finding.values).map(([name, value]) => `${name} = ${spell(value)}`).join(", ");
  return element("article", "card",
    element("div", "heading", element("h3", "", finding.contract), badge(finding.evidence),
      faint(`${finding.watch}, process ${finding.pid} · ${count(finding.count, "time")} · last at ${finding.last_seen}`)),
    element("p", "", element("code", "faint", finding.clause)),
    element("p", "", finding.story, values && `, with ${values}`, "."),
    timeline(finding),
    element("p", "", element("strong", "", "Fix: "), finding.advice),
    finding.trace && faint("Trace: ", element("code", "", finding.trace)));
}

function findingCards(findings) {
  if (!findings.length) return faint("No violation has been found. The verdicts above say what was checked.");
  const observedFirst = findings.toSorted((a, b) => a.evidence.localeCompare(b.evidence));
  const hidden = findings.length - MAX_FINDINGS;
  return element("div", "", observedFirst.slice(0, MAX_FINDINGS).map(findingCard),
    hidden > 0 && faint(`${count(hidden, "more finding")} at api/violations.`));
}

const drawn = new Map();

// A part that is unchanged, or that the reader is busy with, is left alone.
async function load(path, id, draw) {
  const response = await fetch(path, { signal: AbortSignal.timeout(10_000) });
  if (!response.ok) throw new Error(`${path} answered ${response.status}`);
  const text = await response.text();
  const items = JSON.parse(text, revive);
  const [part, selection] = [document.getElementById(id), getSelection()];
  const isInUse = (!selection.isCollapsed && part.contains(selection.anchorNode)) || part.querySelector("details[open]");
  if (drawn.get(id) !== text && !isInUse) {
    part.replaceChildren(draw(items));
    drawn.set(id, text);
  }
  return items.length;
}

async function refresh() {
  const status = document.getElementById("status");
  try {
    const [watches, findings] = await Promise.all([
      load("api/watches", "watches", watchTable), load("api/violations", "findings", findingCards)]);
    status.textContent = `${count(watches, "watch", "watches")}, ${count(findings, "finding")}`;
    status.className = "";
  } catch (error) {
    status.textContent = `The daemon does not answer, so this may be out of date (${error.message}).`;
    status.className = "failed";
  }
  setTimeout(refresh, REFRESH_MS);
}

refresh();
