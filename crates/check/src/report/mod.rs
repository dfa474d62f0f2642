//! What `check` and `infer` find, and its text, JSON, SARIF and contract-file forms.

pub mod baseline;
pub mod proposals;
pub mod sarif;
pub mod text;

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use contractmon_core::{contract::short_name, trace::Location};
pub use proposals::{Pair, Proposal};
use serde::Serialize;

use crate::Scope;
use contractmon_core::report::{Verdict, json::write_line};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Problem {
    /// No lock is held from the target's first call to its last.
    Unlocked,
    /// The target holds a lock throughout, which the spoiler does not take.
    DifferentLocks,
    /// Both hold the same lock, for reading.
    SharedLock,
    /// A call is made without the lock that its `guarded` clause names.
    Unguarded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Certainty {
    /// Every value that has to agree was traced to one origin.
    Certain,
    /// Some could not be told apart.
    Possible,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub contract: String,
    pub evidence: &'static str,
    pub problem: Problem,
    pub certainty: Certainty,
    pub clause: String,
    pub defined_at: String,
    pub values: BTreeMap<String, String>,
    pub target: Side,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spoiler: Option<Side>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs_lock: Option<String>,
    pub scope: Span,
    /// How many more places put the same calls together, and have no finding of their own.
    pub other_callers: usize,
    pub advice: String,
    /// Has no line or address in it, so it survives edits elsewhere and a rebuild.
    pub fingerprint: String,
}

#[derive(Debug, Serialize)]
pub struct Side {
    /// The function that the thread starts in.
    pub thread: Option<String>,
    /// Never empty.
    pub calls: Vec<CallReport>,
}

#[derive(Debug, Serialize)]
pub struct CallReport {
    #[serde(rename = "fn")]
    pub function: String,
    pub location: Location,
    pub locks: Vec<LockReport>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct LockReport {
    pub lock: String,
    pub shared: bool,
}

/// The lowest common caller, and the stretch of it that a lock has to cover.
#[derive(Debug, Serialize)]
pub struct Span {
    pub function: String,
    pub from: Location,
    pub to: Location,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    pub binary: String,
    pub scope: Scope,
    pub functions: usize,
    /// Only the program scope tells threads apart.
    pub threads: Option<usize>,
    pub jump_tables: usize,
    pub indirect_calls: usize,
    /// The indirect calls that may go somewhere unknown.
    pub unfollowed_calls: usize,
    /// Not counting those in the baseline.
    pub findings: usize,
    pub in_baseline: usize,
    pub contracts: Vec<ClauseSummary>,
    pub notes: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub struct ClauseSummary {
    pub name: String,
    /// A finding that a baseline hides still makes it [`Verdict::Violated`].
    pub verdict: Verdict,
    /// Why it is inconclusive and what to do next, or that its findings are in the baseline.
    pub reason: Option<String>,
    pub status: Status,
    /// Places in the code, as are `spoilers`.
    pub targets: usize,
    pub spoilers: Option<usize>,
    /// Those in the baseline too.
    pub findings: usize,
    pub unreached_calls: usize,
    /// The search ran out of steps, and left out its longest sequences.
    pub cut_short: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Checked,
    /// The file neither defines nor imports the functions that it needs.
    Absent,
    /// A kind of clause that only a run can check.
    LiveOnly,
    /// No two threads can be at its calls at the same time.
    NoRival,
}

impl Finding {
    /// Fills in what follows from the rest.
    pub fn completed(mut self) -> Self {
        self.advice = self.advise();
        let calls = self.target.calls.iter().map(|call| {
            let caller = call.location.function.as_deref().map(short_name).unwrap_or_default();
            format!("{caller}>{}", short_name(&call.function))
        });
        let scope = self.scope.from.function.as_deref().map(short_name).unwrap_or_default();
        self.fingerprint =
            format!("{} in {scope}: {}", self.contract, calls.collect::<Vec<_>>().join(" "));
        self
    }

    /// The source lines that the finding is about.
    pub fn places(&self) -> Vec<String> {
        let calls = self.target.calls.iter().map(|call| &call.location);
        let all = calls.chain([&self.scope.from, &self.scope.to]);
        all.map(|place| format!("{:?} {place}", place.file)).collect()
    }

    pub fn story(&self) -> &'static str {
        match self.problem {
            Problem::Unlocked => "No lock is held from the target's first call to its last",
            Problem::DifferentLocks => "The spoiler does not hold the lock that the target holds",
            Problem::SharedLock => "Target and spoiler hold their common lock only for reading",
            Problem::Unguarded => "The call can be made without its lock",
        }
    }

    fn advise(&self) -> String {
        let Span { function, from, to } = &self.scope;
        let function = short_name(function);
        let spoiler = self.spoiler.as_ref().map_or(from, |spoiler| &spoiler.calls[0].location);
        let held = self.target.calls[0].locks.iter().rev();
        let mut throughout =
            held.filter(|lock| self.target.calls.iter().all(|call| call.locks.contains(lock)));
        let lock = throughout.next().map(|held| held.lock.as_str()).filter(|&lock| lock != "?");
        let lock = lock.map_or_else(|| "the target's lock".to_owned(), |lock| format!("`{lock}`"));
        match self.problem {
            Problem::Unlocked => format!(
                "in {function}, hold one lock from {from} to {to}, and hold the same lock at {spoiler}"
            ),
            Problem::DifferentLocks => format!("hold {lock} at {spoiler} too"),
            Problem::SharedLock => format!("take {lock} for writing at {spoiler}"),
            Problem::Unguarded => format!(
                "hold `{}` at {from}, in {function} or in all of its callers",
                self.needs_lock.as_deref().unwrap_or_default()
            ),
        }
    }
}

pub fn write_json(
    output: &mut dyn Write,
    findings: &[Finding],
    summary: &Summary,
) -> io::Result<()> {
    findings.iter().try_for_each(|finding| write_line(output, "violation", finding))?;
    write_line(output, "summary", summary)
}
