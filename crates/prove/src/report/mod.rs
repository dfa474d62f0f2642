//! What `prove` finds, and its text, JSON and SARIF forms.

pub mod sarif;
pub mod text;

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use contractmon_core::{
    report::{Verdict, json::write_line},
    trace::Location,
};
use serde::Serialize;

/// The result for a class, or for one obligation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// It holds in every run, given the listed assumptions.
    Proved,
    /// The solver found a state that the contract allows, in which it fails.
    Refuted,
    /// Neither. A reason goes with it.
    NotProved,
}

impl Outcome {
    /// As the text report spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Proved => "proved",
            Self::Refuted => "refuted",
            Self::NotProved => "not proved",
        }
    }
}

/// The kind of rule that a finding is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Obligation {
    /// A field or an element is used only by a thread that has access to it.
    Access,
    /// A monitor's invariant holds when its lock is let go.
    Invariant,
    /// A thread has the whole footprint that it hands to a lock.
    Footprint,
    /// A protected array or collection does not get out.
    Escape,
    /// Explicit locks are taken and released in pairs, and never upgraded.
    Locking,
    /// An object is shared once, and before it is locked.
    Sharing,
    /// A `requires` holds at a call.
    Precondition,
    /// An `ensures` or a `signals` holds at the method's end.
    Postcondition,
    /// A loop's invariant holds on entry and after each turn.
    LoopInvariant,
    /// Nothing is read but what `reads` lists.
    Reads,
    /// Nothing is written but what `writes` lists.
    Writes,
    /// A pure method does not throw.
    Purity,
    /// A contract means something wherever it is evaluated.
    WellFormed,
    /// The classes that a proof relies on are proved.
    Dependency,
    /// The code does only what the model covers.
    Unmodelled,
}

/// Values with which an obligation fails.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Counterexample {
    /// The arguments of the finding's `entry`.
    pub arguments: BTreeMap<String, String>,
    /// The local variables at the failure, where the class file names them.
    pub locals: BTreeMap<String, String>,
    /// The fields that have changed since the lock was last taken, as they were then.
    pub fields_at_acquire: BTreeMap<String, String>,
    /// The fields at the failure.
    pub fields: BTreeMap<String, String>,
    /// The line that threw, if the path has an exception.
    pub exception_at_line: Option<u32>,
}

/// An obligation that was refuted or not proved.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// The class whose proof it is part of.
    pub contract: String,
    /// Always `static`, which tells it from the finding of a run.
    pub evidence: &'static str,
    /// Never [`Outcome::Proved`].
    pub result: Outcome,
    /// The kind of rule.
    pub obligation: Obligation,
    /// What may go wrong, without a last full stop.
    pub problem: String,
    /// Why it is not refuted either.
    pub reason: Option<String>,
    /// The line that it is about.
    pub location: Location,
    /// The method whose proof led there.
    pub entry: Option<String>,
    /// The text of the condition, if the contract states it.
    pub clause: Option<String>,
    /// The file and line of `clause`.
    pub defined_at: Option<String>,
    /// Unless it is refuted, no run need have these values.
    pub counterexample: Option<Counterexample>,
    /// How to fix it, without a last full stop.
    pub advice: Option<String>,
    /// Has no line in it, so it survives edits elsewhere.
    pub fingerprint: String,
}

impl Finding {
    pub(crate) fn new(obligation: Obligation, problem: String, location: Location) -> Self {
        Self {
            contract: String::new(),
            evidence: "static",
            result: Outcome::NotProved,
            obligation,
            problem,
            reason: None,
            location,
            entry: None,
            clause: None,
            defined_at: None,
            counterexample: None,
            advice: None,
            fingerprint: String::new(),
        }
    }

    pub(crate) fn of_class(self, class: &str) -> Self {
        let function = self.location.function.as_deref().unwrap_or(class);
        let fingerprint = format!("{class} in {function}: {}", self.problem);
        Self { contract: class.to_owned(), fingerprint, ..self }
    }
}

/// A piece of a lock's footprint.
#[derive(Debug, Serialize)]
pub struct Protection {
    /// As a `protects` line would spell it.
    pub locations: String,
    /// `this`, the class, or the field that holds the lock.
    pub lock: String,
    /// `declared`, `@GuardedBy`, or how it came to be proposed.
    pub source: String,
}

/// The result for one class.
#[derive(Debug, Serialize)]
pub struct ClassSummary {
    /// The class's binary name.
    pub name: String,
    /// `result` in the words that the other commands use.
    pub verdict: Verdict,
    /// A finding that a baseline hides still counts here.
    pub result: Outcome,
    /// Why it is neither proved nor refuted.
    pub reason: Option<String>,
    /// Those in the baseline too.
    pub findings: usize,
    /// How many methods were proved for it, those of other classes included.
    pub methods: usize,
    /// How many obligations they had.
    pub obligations: usize,
    /// What its locks protect.
    pub protects: Vec<Protection>,
    /// What was taken on trust, mostly of library calls.
    pub assumptions: Vec<String>,
}

/// What was proved, and each class's verdict.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    /// The paths that the classes came from.
    pub binary: String,
    /// How many classes were read.
    pub classes: usize,
    /// How many queries went to the solver.
    pub queries: usize,
    /// Not counting those in the baseline.
    pub findings: usize,
    /// How many findings the baseline hides.
    pub in_baseline: usize,
    /// Whether overflow was assumed away.
    pub assume_no_overflow: bool,
    /// One for each class that was to be proved.
    pub contracts: Vec<ClassSummary>,
    /// The classes that take locks and were not to be proved.
    pub left_out: Vec<String>,
    /// What else the reader should know.
    pub notes: Vec<String>,
}

impl Summary {
    /// Adds the notes that follow from the other fields.
    pub fn add_notes(&mut self) {
        const NAMES_SHOWN: usize = 5;
        if self.assume_no_overflow {
            self.notes.push(
                "--assume-no-overflow was used: this holds only while no int or long overflows"
                    .to_owned(),
            );
        }
        if !self.left_out.is_empty() {
            let mut names = self.left_out[..self.left_out.len().min(NAMES_SHOWN)].join(", ");
            if self.left_out.len() > NAMES_SHOWN {
                names += &format!(" and {} more", self.left_out.len() - NAMES_SHOWN);
            }
            self.notes
                .push(format!("these classes take locks too, and --class would add them: {names}"));
        }
        let general = "every proof assumes that objects are published safely, that neither reflection nor \
                       a class that was not given uses their fields, and that the JVM throws no \
                       error of its own, such as OutOfMemoryError";
        self.notes.push(general.to_owned());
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
