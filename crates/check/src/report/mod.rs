//! What `check` and `infer` find, and its text, JSON, SARIF and contract-file forms.

pub mod baseline;
mod caveat;
pub mod proposals;
pub mod sarif;
pub mod text;

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

pub use caveat::{Caveat, hide_unlikely};
use contractmon_core::{
    contract::{Suppression, short_name},
    report::{Verdict, json::write_line},
    trace::Location,
};
pub use proposals::{Pair, Proposal};
use serde::Serialize;

/// How far a sequence is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Within one function, which any number of threads may run
    Function,
    /// Within one class or source file, which any number of threads may run
    Unit,
    /// Through everything that main and the threads that it starts can reach
    Program,
}

/// What is wrong with a finding's locking.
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
    /// Two calls of a `serial` clause have no lock in common, and nothing else orders them.
    Unordered,
}

/// How sure the analysis is that a finding's calls are on the same values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Certainty {
    /// Every value that has to agree was traced to one origin.
    Certain,
    /// Some could not be told apart.
    Possible,
}

/// A place where a clause can be violated.
#[derive(Debug, Serialize)]
pub struct Finding {
    /// The clause's name.
    pub contract: String,
    /// Always `static`, which tells it from the finding of a run.
    pub evidence: &'static str,
    /// What is wrong with the locking.
    pub problem: Problem,
    /// Whether the values are known to agree.
    pub certainty: Certainty,
    /// Why it is probably harmless or false, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caveat: Option<Caveat>,
    /// The clause's text.
    pub clause: String,
    /// The file and line of the clause.
    pub defined_at: String,
    /// What each of the clause's variables stands for.
    pub values: BTreeMap<String, String>,
    /// The calls that should be atomic, or the one call that lacks its lock.
    pub target: Side,
    /// The calls that can come between them. `None` for a `guarded` clause.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spoiler: Option<Side>,
    /// The lock that a `guarded` clause names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub needs_lock: Option<String>,
    /// The lines to lock.
    pub scope: Span,
    /// How many more places put the same calls together, and have no finding of their own.
    pub other_callers: usize,
    /// How to fix it, without a last full stop. The clause's own advice comes first.
    pub advice: String,
    /// The line of a contract file that would suppress it.
    pub suppress: String,
    /// Has no line or address in it, so it survives edits elsewhere and a rebuild.
    pub fingerprint: String,
}

/// A target or a spoiler.
#[derive(Debug, Serialize)]
pub struct Side {
    /// The function that the thread starts in.
    pub thread: Option<String>,
    /// Never empty.
    pub calls: Vec<CallReport>,
}

/// One call of a target or spoiler.
#[derive(Debug, Serialize)]
pub struct CallReport {
    /// The function that is called.
    #[serde(rename = "fn")]
    pub function: String,
    /// Where the call is.
    pub location: Location,
    /// The locks that are held at the call.
    pub locks: Vec<LockReport>,
}

/// A lock that is held.
#[derive(Debug, PartialEq, Serialize)]
pub struct LockReport {
    /// Its name, or `?` if it is unknown.
    pub lock: String,
    /// It is held for reading.
    pub shared: bool,
}

/// The lowest common caller, and the stretch of it that a lock has to cover.
#[derive(Debug, Serialize)]
pub struct Span {
    /// The lowest common caller.
    pub function: String,
    /// Its call that leads to the target's first.
    pub from: Location,
    /// Its call that leads to the target's last.
    pub to: Location,
}

/// What a check covered, and each clause's verdict.
#[derive(Debug, Serialize)]
pub struct Summary {
    /// The path of the file that was checked.
    pub binary: String,
    /// How far sequences were followed.
    pub scope: Scope,
    /// How many functions were read.
    pub functions: usize,
    /// Only the program scope tells threads apart.
    pub threads: Option<usize>,
    /// How many `switch` tables were followed.
    pub jump_tables: usize,
    /// How many calls go through a pointer.
    pub indirect_calls: usize,
    /// The indirect calls that may go somewhere unknown.
    pub unfollowed_calls: usize,
    /// Not counting those in the baseline.
    pub findings: usize,
    /// How many findings the baseline hides.
    pub in_baseline: usize,
    /// How many findings `suppress` lines hide.
    pub suppressed: usize,
    /// How many findings are left out because they have a caveat.
    pub hidden: usize,
    /// One for each clause that can be violated.
    pub contracts: Vec<ClauseSummary>,
    /// What else the reader should know.
    pub notes: Vec<String>,
}

/// The result for one clause.
#[derive(Debug, Default, Serialize)]
pub struct ClauseSummary {
    /// The clause's name.
    pub name: String,
    /// A finding that a baseline hides still makes it [`Verdict::Violated`].
    pub verdict: Verdict,
    /// Why it is inconclusive and what to do next, or that its findings are in the baseline.
    pub reason: Option<String>,
    /// Whether it was checked, or why not.
    pub status: Status,
    /// Places in the code, as are `spoilers`. With [`Status::NoRival`], a large program may have more.
    pub targets: usize,
    /// `None` if they were not looked for.
    pub spoilers: Option<usize>,
    /// Those in the baseline too.
    pub findings: usize,
    /// The findings that `suppress` lines hide, which `findings` leaves out.
    pub suppressed: usize,
    /// The findings that are left out because they have a caveat. `findings` leaves them out too.
    pub hidden: usize,
    /// A `suppress` line with no `in` switches it off.
    pub is_suppressed: bool,
    /// The calls of its functions that no thread was seen to reach.
    pub unreached_calls: usize,
    /// The search ran out of steps, and left out its longest sequences.
    pub cut_short: bool,
}

/// Whether a clause was checked, or why not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// Its calls were searched for violations.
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
    /// Fills in what follows from the rest. `advice` is the clause's own so far, or empty.
    pub fn completed(mut self) -> Self {
        self.advice = match self.advice.trim_end_matches('.') {
            "" => self.advise(),
            own => format!("{own}. Otherwise, {}", self.advise()),
        };
        self.suppress =
            Suppression::line_for(&self.contract, Some(&short_name(&self.scope.function)));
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

    /// The problem, as a sentence without its full stop.
    pub fn story(&self) -> &'static str {
        match self.problem {
            Problem::Unlocked => "No lock is held from the target's first call to its last",
            Problem::DifferentLocks => "The spoiler does not hold the lock that the target holds",
            Problem::SharedLock => "Target and spoiler hold their common lock only for reading",
            Problem::Unguarded => "The call can be made without its lock",
            Problem::Unordered => "Two threads can be in these calls at once",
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
            Problem::Unordered if from == spoiler => format!("hold one lock at {from}"),
            Problem::Unordered => format!("hold the same lock at {from} and at {spoiler}"),
            Problem::SharedLock if from == to => format!("take {lock} for writing at {from}"),
            Problem::SharedLock => format!("take {lock} for writing at {spoiler}"),
            Problem::Unguarded => format!(
                "hold `{}` at {from}, in {function} or in all of its callers",
                self.needs_lock.as_deref().unwrap_or_default()
            ),
        }
    }
}

/// Writes one object a line: each finding, and then the summary.
pub fn write_json(
    output: &mut dyn Write,
    findings: &[Finding],
    summary: &Summary,
) -> io::Result<()> {
    findings.iter().try_for_each(|finding| write_line(output, "violation", finding))?;
    write_line(output, "summary", summary)
}
