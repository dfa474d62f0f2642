// Findings, each as two threads with time running down.

import { badge, count, element, faint, fits, foldable, line, spell } from "./parts.js";

const MAX_FINDINGS = 200;
// How much is shown of a stack in which no frame is the user's.
const MAX_SYSTEM_FRAMES = 5;

const withAddress = (frame) =>
  ({ ...frame, address: `${frame.module.split("/").pop()}+0x${frame.offset.toString(16)}` });

function placeLine(preposition, location) {
  const place = element("span", "place", line(location));
  place.title = location.file ?? location.module ?? "";
  return faint(`${preposition} `, place, location.function && ` in ${location.function}`,
    location.inlined && " (inlined)");
}

// The user's own frames, with each run of system frames folded between them.
function stackLines(call) {
  if (!call.stack?.length) return call.location && placeLine("at", call.location);
  const hasOwn = call.stack.some((frame) => !frame.system);
  const runs = [];
  for (const [index, frame] of call.stack.map(withAddress).entries()) {
    const isFolded = hasOwn ? Boolean(frame.system) : index >= MAX_SYSTEM_FRAMES;
    if (isFolded && runs.at(-1)?.isFolded) runs.at(-1).frames.push(frame);
    else runs.push({ index, isFolded, frames: [frame] });
  }
  const first = runs.find((run) => !run.isFolded);
  return runs.map((run) => run.isFolded
    ? foldable(`${call.entered} ${run.index}`, count(run.frames.length, "system frame"),
      run.frames.map((frame) => placeLine("from", frame)))
    : placeLine(run === first ? "at" : "from", run.frames[0]));
}

function callBox(call) {
  const known = call.args.findLastIndex((value) => value !== null) + 1;
  const result = call.ret === null ? "" : ` = ${spell(call.ret)}`;
  const locks = call.locks.map((held) =>
    `holding ${held.shared ? "read " : ""}lock ${spell(held.lock)}${held.taken_at ? ` since ${line(held.taken_at)}` : ""}`);
  return [
    element("code", "", `${call.fn}(${call.args.slice(0, known).map(spell).join(", ")})${result}`),
    stackLines(call),
    faint(locks.join("; ") || "no lock seen held"),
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

export function timeline(finding) {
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

// Names, once each, the files of which a frame is shown with no source line.
function missingSymbols(finding) {
  const shown = [...finding.target.calls, ...finding.spoiler.calls].flatMap(({ stack = [] }) => {
    const own = stack.filter((frame) => !frame.system);
    return own.length ? own : stack.slice(0, MAX_SYSTEM_FRAMES);
  });
  const files = new Set(shown.filter((frame) => !frame.line && frame.module).map((frame) =>
    `${frame.module} (${frame.build_id ? `build id ${frame.build_id}` : "no build id"})`));
  return files.size > 0 && faint(`No source lines for ${[...files].join(", ")}. `,
    "Install the debug package, or give the daemon a debug directory or DEBUGINFOD_URLS.");
}

function findingCard(finding) {
  const values = Object.entries(finding.values).map(([name, value]) => `${name} = ${spell(value)}`).join(", ");
  const card = element("article", "card",
    element("div", "heading",
      element("h3", "", finding.contract, finding.function && ` in ${finding.function}`), badge(finding.evidence),
      faint(`${finding.watch}, process ${finding.pid} · ${count(finding.count, "time")} · last at ${finding.last_seen}`)),
    element("p", "", element("code", "faint", finding.clause)),
    element("p", "", finding.story, values && `, with ${values}`, ".",
      finding.also?.length > 0 && ` It also violates ${finding.also.join(", ")}.`),
    timeline(finding),
    element("p", "", element("strong", "", "Fix: "), finding.advice),
    missingSymbols(finding),
    finding.suppress && faint("To dismiss: ", element("code", "", finding.suppress)),
    finding.stable_id && faint("Id: ", element("code", "", finding.stable_id)),
    finding.trace && faint("Trace: ", element("code", "", finding.trace)));
  card.dataset.key = finding.id;
  return card;
}

export function findingCards(all, filter) {
  if (!all.length) return faint("There is no finding. The verdicts above say what was checked.");
  const findings = all.filter((finding) => fits(filter, [finding, "violated"]));
  const observedFirst = findings.toSorted((a, b) => a.evidence.localeCompare(b.evidence));
  const [unfit, hidden] = [all.length - findings.length, findings.length - MAX_FINDINGS];
  return element("div", "", observedFirst.slice(0, MAX_FINDINGS).map(findingCard),
    unfit > 0 && faint(`The filter hides ${count(unfit, "finding")}.`),
    hidden > 0 && faint(`${count(hidden, "more finding")} at api/violations, or through the filter.`));
}
