//! Violations to findings, and findings to text, JSON and metrics.

mod advice;
mod fold;
pub mod json;
pub(crate) mod judge;
pub mod metrics;
pub mod text;
mod verdict;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

pub use crate::budget::Probing;
pub use fold::Findings;
pub use verdict::Verdict;

use crate::{
    detect::Evidence,
    trace::{Location, Tid},
    value::Value,
};

/// The violations of one clause at the same call sites, shown by one example.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub contract: String,
    /// The clause's keyword.
    pub kind: &'static str,
    /// The strongest seen, which is that of the example.
    pub evidence: Evidence,
    pub count: u64,
    /// How many of `count` were observed.
    pub observed: u64,
    pub clause: String,
    pub defined_at: String,
    /// 0 if the trace does not say.
    pub pid: u32,
    pub values: BTreeMap<String, Value>,
    /// What happened, as one sentence without its full stop.
    pub story: String,
    /// For `invariant`, the last call that showed the object.
    pub target: Side,
    /// For `guarded` and `invariant`, the thread at fault, with no calls.
    pub spoiler: Side,
    pub advice: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Side {
    pub tid: Tid,
    pub thread: Option<String>,
    /// Never empty in a target.
    pub calls: Vec<CallReport>,
}

#[derive(Clone, Debug, Serialize)]
pub struct CallReport {
    #[serde(rename = "fn")]
    pub function: String,
    pub args: Vec<Value>,
    pub ret: Value,
    pub location: Option<Location>,
    pub locks: Vec<LockReport>,
    /// Places in the trace, which give the order of the two threads' calls.
    pub entered: u64,
    pub exited: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct LockReport {
    pub lock: Value,
    pub shared: bool,
    pub taken_at: Option<Location>,
    #[serde(skip)]
    pub since: u64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    pub events: u64,
    pub lost: u64,
    pub gaps: u64,
    pub evictions: u64,
    pub doubts: u64,
    /// Functions with calls in doubt because an argument or result could not be read.
    pub unreadable: BTreeSet<String>,
    pub findings: usize,
    pub contracts: Vec<ContractSummary>,
    /// Only a live run has this.
    #[serde(flatten)]
    pub probing: Option<Probing>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct ContractSummary {
    pub name: String,
    /// The clause's keyword.
    pub kind: &'static str,
    /// What `targets` and `spoilers` count for this kind.
    #[serde(skip)]
    pub counted: [&'static str; 2],
    pub targets: u64,
    pub spoilers: u64,
    pub observed: u64,
    pub predicted: u64,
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
    pub target: Side,
    pub spoiler: Side,
}

impl ContractSummary {
    /// Whether the clause only describes the program, as `sync`, `lock` and `drop` do.
    pub fn only_describes(&self) -> bool {
        matches!(self.kind, "sync" | "lock" | "drop")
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
