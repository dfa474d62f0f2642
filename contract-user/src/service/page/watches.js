// Watches: what each is attached to, what that costs, and the verdict of each of its clauses.

import { timeline } from "./findings.js";
import { badge, count, element, faint, fits, foldable, percent } from "./parts.js";

// What a clause's `targets` and `spoilers` count, in the singular and the plural.
const COUNTED = {
  contract: [["target"], ["spoiler"]],
  serial: [["call"], ["write"]],
  guarded: [["call checked", "calls checked"]],
  invariant: [["release checked", "releases checked"], ["call"]],
  sync: [["send"], ["receive"]],
  lock: [["acquire"], ["release"]],
  drop: [["drop"]],
};
const VERDICTS = { violated: "violated", inconclusive: "inconclusive", clean: "clean", not_run: "not run" };
// A pack has many clauses that a program never runs. More than this many are folded away.
const MAX_IDLE_CLAUSES = 3;
const THROUGHOUT = 0.9;

const canBeViolated = ({ kind }) => !["sync", "lock", "drop", "task"].includes(kind);
// A clause that is suppressed whole is inconclusive on purpose.
const isSwitchedOff = (clause) => clause.is_suppressed;

// Green is kept for a watch of which every clause was checked, and held.
function overallBadge(watch) {
  const clauses = watch.contracts.filter((clause) => canBeViolated(clause) && !isSwitchedOff(clause));
  const having = (verdict) => clauses.filter((clause) => clause.verdict === verdict).length;
  if (having("violated")) return badge("violated");
  if (having("inconclusive")) return badge("inconclusive");
  if (!having("clean")) return badge("unchecked", "no target has run");
  if (having("not_run")) return badge("not_run", `${having("clean")} clean, ${having("not_run")} not run`);
  const hasSuppressions = watch.suppressed > 0 || watch.contracts.some(isSwitchedOff);
  return hasSuppressions ? badge("not_run", "clean but for suppressions") : badge("clean");
}

// Nothing, unless the budget has the clause watched for only part of the time.
function coverage({ coverage: whole = 1, cold_coverage: cold = 1, cost = 0 } = {}) {
  if (cost === 0 || whole >= THROUGHOUT) return [];
  return [`watched ${percent(whole)} of the time`, ...(cold > whole + 0.01 ? [`its cold callers ${percent(cold)}`] : [])];
}

function clauseRow(clause, spending) {
  const seen = [clause.targets, clause.spoilers];
  const counts = [
    ...(COUNTED[clause.kind] ?? []).map((words, index) => count(seen[index], ...words)),
    ...["observed", "predicted", "suppressed"].filter((name) => clause[name])
      .map((name) => count(clause[name], name, name)),
    ...coverage(spending?.[clause.name]),
  ];
  const isInUse = !canBeViolated(clause) && clause.verdict === "clean";
  const row = element("li", "",
    isInUse ? badge("not_run", "in use") : badge(clause.verdict, VERDICTS[clause.verdict]),
    element("strong", "", clause.name), element("span", "faint", counts.join(", ")),
    clause.reason && faint(clause.reason),
    clause.overlap && timeline({ kind: clause.kind, ...clause.overlap }));
  row.dataset.key = clause.name;
  return row;
}

function clauseList(clauses, spending, isFiltered) {
  const rank = ({ verdict }) => Object.keys(VERDICTS).indexOf(verdict);
  const list = (some) => element("ul", "clauses",
    some.toSorted((a, b) => rank(a) - rank(b)).map((clause) => clauseRow(clause, spending)));
  const isIdle = (clause) => clause.verdict === "not_run" || (clause.verdict === "clean" && !canBeViolated(clause));
  const idle = clauses.filter(isIdle);
  if (isFiltered || idle.length <= MAX_IDLE_CLAUSES) return list(clauses);
  return [
    list(clauses.filter((clause) => !isIdle(clause))),
    foldable("idle", `${idle.length} clauses that have not run, or only describe the program`, list(idle)),
  ];
}

function figures(watch, isWatching) {
  const ifWatching = (share) => (isWatching ? percent(share) : "–");
  const figure = (title, value, note) =>
    element("div", "", element("dt", "", title), element("dd", "", value, note && element("span", "faint", ` (${note})`)));
  const doubts = [count(watch.gaps, "gap"), count(watch.doubts, "call in doubt", "calls in doubt"),
    count(watch.evictions, "eviction")];
  return element("dl", "",
    figure("Coverage", ifWatching(watch.coverage), isWatching && `locks ${percent(watch.prediction_coverage)}`),
    figure("Overhead", ifWatching(watch.overhead), `budget ${watch.budget}`),
    figure("Events", watch.events.toLocaleString("en"), `${watch.lost.toLocaleString("en")} lost`),
    figure("Findings", watch.findings, count(watch.suppressed, "violation suppressed", "violations suppressed")),
    figure("Could hide a violation", doubts.join(", ")));
}

function watchCard(watch, clauses) {
  const inState = (state) => watch.processes.filter((process) => process.state === state);
  const [watched, failed] = [inState("watching"), inState("failed")];
  const card = element("section", "card",
    element("div", "heading", element("h3", "", watch.name), badge(watch.state), overallBadge(watch),
      faint(watch.selector,
        !watch.reason && ` · ${count(watched.length, "process", "processes")}, ${count(watch.probes, "probe")}`)),
    watch.reason && element(watch.reason.includes("\n") ? "pre" : "p", "faint", watch.reason),
    !watch.reason && failed.length > 0 && foldable("failed", element("span", "failed", `${failed.length} not watched`),
      failed.map((process) => element("pre", "faint", `${process.pid}: ${process.detail}`))),
    figures(watch, watched.length > 0),
    watch.unreadable.length > 0 && faint(`A value was unreadable in calls of ${watch.unreadable.join(", ")}.`),
    clauseList(clauses, watch.spending, clauses.length < watch.contracts.length));
  card.dataset.key = watch.name;
  return card;
}

export function watchCards(watches, filter) {
  if (!watches.length) return faint("No watch is configured. Add one to the configuration, and reload the daemon.");
  const cards = watches.flatMap((watch) => {
    const own = [watch.name, watch.selector, watch.state];
    const clauses = watch.contracts.filter(({ name, verdict }) => fits(filter, [own, name, verdict, VERDICTS[verdict]]));
    return clauses.length || fits(filter, own) ? [watchCard(watch, clauses)] : [];
  });
  const unfit = watches.length - cards.length;
  return element("div", "", cards, unfit > 0 && faint(`The filter hides ${count(unfit, "watch", "watches")}.`));
}
