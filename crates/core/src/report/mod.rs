//! Violations to findings, and findings to text, JSON and metrics.

mod advice;
mod fold;
pub mod json;
pub(crate) mod judge;
pub mod metrics;
pub mod sarif;
pub mod text;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

pub use crate::budget::Probing;
pub use fold::Findings;
pub use verdict::Verdict;

use crate::{
    budget::{ClauseSpending, FunctionSpending, Spending},
    detect::Evidence,
    trace::{Frame, Location, Tid},
    value::Value,
};

/// The violations that one bug causes, shown by one example.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// Sixteen hexadecimal digits that stay the same when the program is restarted or rebuilt.
    pub id: String,
    /// The name of the example's clause.
    pub contract: String,
    /// The other clauses, about the same state, whose violations it stands for too.
    pub also: Vec<String>,
    /// The user's function in which the target's calls come together, if its name is known.
    pub function: Option<String>,
    /// The clause's keyword.
    pub kind: &'static str,
    /// The strongest seen, which is that of the example.
    pub evidence: Evidence,
    /// How many violations it stands for; a lower bound.
    pub count: u64,
    /// How many of `count` were observed.
    pub observed: u64,
    /// The clause's text, on one line.
    pub clause: String,
    /// The clause's `file:line`.
    pub defined_at: String,
    /// 0 if the trace does not say.
    pub pid: u32,
    /// The clause's variables in the example, by name.
    pub values: BTreeMap<String, Value>,
    /// What happened, as one sentence without its full stop.
    pub story: String,
    /// For `invariant`, the last call that showed the object.
    pub target: Side,
    /// For `guarded` and `invariant`, the thread at fault, with no calls.
    pub spoiler: Side,
    /// How to mend it, in whole sentences.
    pub advice: String,
    /// What to add to a contract file to suppress it: one line, with a `suppress` for each clause.
    pub suppress: String,
}

/// One thread's part in a finding.
#[derive(Clone, Debug, Serialize)]
pub struct Side {
    /// The thread.
    pub tid: Tid,
    /// Its name, if that is known.
    pub thread: Option<String>,
    /// Never empty in a target.
    pub calls: Vec<CallReport>,
}

/// One call of a [`Side`].
#[derive(Clone, Debug, Serialize)]
pub struct CallReport {
    /// The name of the function that was called.
    #[serde(rename = "fn")]
    pub function: String,
    /// Its arguments.
    pub args: Vec<Value>,
    /// Its result.
    pub ret: Value,
    /// Where it was called from.
    pub location: Option<Location>,
    /// Its callers, innermost first. Empty if the trace does not have them.
    pub stack: Vec<Frame>,
    /// The locks that the thread held on entry.
    pub locks: Vec<LockReport>,
    /// Places in the trace, which give the order of the two threads' calls.
    pub entered: u64,
    /// The place of its exit; that of its entry if it had not returned.
    pub exited: u64,
}

/// A lock that a thread held.
#[derive(Clone, Debug, Serialize)]
pub struct LockReport {
    /// Its address or name.
    pub lock: Value,
    /// Whether it was held only for reading.
    pub shared: bool,
    /// Where it was taken.
    pub taken_at: Option<Location>,
    /// Where in the trace it was taken, which tells one critical section from the next.
    #[serde(skip)]
    pub since: u64,
}

/// A watch's totals, and each clause's verdict.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    /// Events of threads that were checked.
    pub events: u64,
    /// Events known to be missing.
    pub lost: u64,
    /// Gaps, those between windows included.
    pub gaps: u64,
    /// Entries dropped from bounded tables.
    pub evictions: u64,
    /// Calls that could not be checked.
    pub doubts: u64,
    /// Functions with calls in doubt because an argument or result could not be read.
    pub unreadable: BTreeSet<String>,
    /// The number of findings.
    pub findings: usize,
    /// Violations that a `suppress` line or the baseline covers. They are in no finding.
    pub suppressed: u64,
    /// One for each clause, in order, but for those of automatic packs that did not fit.
    pub contracts: Vec<ContractSummary>,
    /// Only a live run has this.
    #[serde(flatten)]
    pub probing: Option<Probing>,
    /// In a live run, by name, each of `contracts` that can be violated. It is kept apart so that a
    /// replay has the same `contracts`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub spending: BTreeMap<String, ClauseSpending>,
    /// In a live run, the functions whose probes cost most.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dearest: Vec<FunctionSpending>,
}

impl Summary {
    /// Adds what only a live run knows.
    pub fn of_live_run(mut self, probing: Probing, spending: Spending) -> Self {
        for clause in self.contracts.iter().filter(|clause| !clause.only_describes()) {
            let own = spending.clauses.get(&clause.name).copied().unwrap_or_default();
            self.spending.insert(clause.name.clone(), own);
        }
        Self { probing: Some(probing), dearest: spending.dearest, ..self }
    }
}

/// One clause's totals and verdict.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ContractSummary {
    /// The clause's name.
    pub name: String,
    /// The clause's keyword.
    pub kind: &'static str,
    /// The shipped pack that it comes from.
    pub pack: Option<String>,
    /// What `targets` and `spoilers` count for this kind.
    #[serde(skip)]
    pub counted: [&'static str; 2],
    /// Targets seen, or the first thing in `counted`.
    pub targets: u64,
    /// Spoilers seen, or the second thing in `counted`.
    pub spoilers: u64,
    /// Violations that happened.
    pub observed: u64,
    /// Violations that could have happened.
    pub predicted: u64,
    /// Violations that a `suppress` line or the baseline covers, which the two above leave out.
    pub suppressed: u64,
    /// Whether a `suppress` line with no `in` switches the whole clause off. It is then
    /// inconclusive, but neither fails `--strict` nor raises an alert.
    pub is_suppressed: bool,
    /// The answer for the clause as a whole.
    pub verdict: Verdict,
    /// Why the verdict is inconclusive, and what the user can do about it.
    pub reason: Option<String>,
    /// How often a spoiler overlapped a target with no prediction to judge it.
    pub overlaps: u64,
    /// The first of `overlaps`, unless there is a finding to show instead.
    pub overlap: Option<Overlap>,
}

/// A target and a spoiler that ran at the same time. It may or may not be a violation.
#[derive(Clone, Debug, Serialize)]
pub struct Overlap {
    /// 0 if the trace does not say.
    pub pid: u32,
    /// The target's calls.
    pub target: Side,
    /// The spoiler's calls.
    pub spoiler: Side,
}

impl ContractSummary {
    /// Whether the clause only describes the program, as `sync`, `lock`, `drop` and `task` do.
    pub fn only_describes(&self) -> bool {
        matches!(self.kind, "sync" | "lock" | "drop" | "task")
    }
}

impl CallReport {
    /// Such as `map_has(0x55d0c0, "key") = 1`.
    pub fn spelled(&self) -> String {
        let known = self
            .args
            .iter()
            .rposition(|value| *value != Value::Unreadable)
            .map_or(0, |last| last + 1);
        let shown = |value: &Value| {
            if *value == Value::Unreadable { "_".to_owned() } else { value.to_string() }
        };
        let arguments: Vec<String> = self.args[..known].iter().map(shown).collect();
        let result =
            if self.ret == Value::Unreadable { String::new() } else { format!(" = {}", self.ret) };
        format!("{}({}){result}", crate::contract::short_name(&self.function), arguments.join(", "))
    }
}
