//! Finds mistakes in contracts that still compile.
//!
//! [`Report::of`] needs only the contracts: `clauses` looks at each clause, `order` at how the
//! `sync` and `lock` clauses fit together, `suppressions` at the `suppress` lines, and `refusals` for
//! what a live run would refuse. It adds the misreadings that every command warns of.
//! [`Report::add_program`], in `program`, plans the probes for a program as a watch would, and
//! reports what it finds without placing any. [`Report::add_classes`], in `classes`, does as much
//! for a Java program.

mod classes;
mod clauses;
mod exceptions;
mod order;
mod program;
mod refusals;
mod suppressions;

use std::io;

use contractmon_core::{
    contract::{Clause, Constant, ContractError, Contracts, Misreading, Place},
    report::json::write_line,
};
use serde::Serialize;

pub use contractmon_elf::libraries::with_libraries;

pub(crate) use self::refusals::refusals;
use self::{
    classes::Method,
    program::{Resolved, Unmentioned},
};

/// One likely mistake.
#[derive(Debug, Serialize)]
pub struct Warning {
    /// Which check gave it, such as `duplicate`.
    pub lint: &'static str,
    /// The name of the clause that it is about, if it is about one.
    pub contract: Option<String>,
    /// Where it is in the contracts' text.
    #[serde(rename = "defined_at", serialize_with = "as_text")]
    pub place: Option<Place>,
    /// What is wrong.
    pub message: String,
    /// What to do about it; may be empty.
    pub hint: String,
}

fn as_text<S: serde::Serializer>(place: &Option<Place>, serializer: S) -> Result<S::Ok, S::Error> {
    place.as_ref().map(Place::to_string).serialize(serializer)
}

impl Warning {
    fn new(lint: &'static str, clause: &Clause, message: String, hint: impl Into<String>) -> Self {
        let (contract, place) = (Some(clause.name.clone()), Some(clause.place.clone()));
        Self { lint, contract, place, message, hint: hint.into() }
    }

    /// The warning for `error`, with the clause that its place lies in.
    fn of_error(lint: &'static str, contracts: &Contracts, error: ContractError) -> Self {
        let ContractError { message, place, hint } = error;
        let clause = place.as_ref().and_then(|place| {
            contracts.clauses.iter().find(|clause| {
                clause.place.source.identity == place.source.identity
                    && clause.place.span.contains(&place.span.start)
            })
        });
        let contract = clause.map(|clause| clause.name.clone());
        Self { lint, contract, place, message, hint }
    }

    /// A warning that is about no one clause.
    pub fn general(lint: &'static str, message: String) -> Self {
        Self { lint, contract: None, place: None, message, hint: String::new() }
    }
}

/// All that `lint` has to say about a set of contracts.
#[derive(Default)]
pub struct Report {
    /// The likely mistakes.
    pub warnings: Vec<Warning>,
    /// Facts that are worth knowing, and are not mistakes.
    pub notes: Vec<String>,
    functions: Vec<Resolved>,
    methods: Vec<Method>,
    unmentioned: Vec<Unmentioned>,
    clause_count: usize,
}

impl Report {
    /// Runs the checks that need no program.
    pub fn of(contracts: &Contracts) -> Self {
        let warnings = Self::of_text(contracts, &[]);
        Self { warnings, clause_count: contracts.clauses.len(), ..Self::default() }
    }

    /// The warnings about the contracts' text, given the program's `constants`.
    fn of_text(contracts: &Contracts, constants: &[Constant]) -> Vec<Warning> {
        let misread = contracts.misreadings.all(constants).into_iter();
        let misread = misread.map(|Misreading { kind, place, message, hint }| {
            Warning::of_error(kind, contracts, place.error(message, hint))
        });
        let mut warnings: Vec<_> = misread.collect();
        let refused = refusals(contracts, true).into_iter();
        warnings.extend(refused.map(|error| Warning::of_error("refused", contracts, error)));
        warnings.extend(clauses::check(contracts, constants));
        warnings.extend(order::check(contracts));
        warnings.extend(suppressions::check(contracts));
        let start = |place: &Place| (place.source.path.clone(), place.span.start);
        warnings.sort_by_key(|warning| warning.place.as_ref().map(start));
        warnings
    }

    /// The report for a person to read.
    pub fn text(&self) -> String {
        let mut text = String::new();
        for Resolved { name, named_by, file, location, entry, exit, inlined_at, fields } in
            &self.functions
        {
            let address = location.address.as_deref().unwrap_or(file);
            let line = location.line.map_or_else(String::new, |_| format!(", {location}"));
            text += &format!("{}: {name} ({address}{line})\n", named_by.join(", "));
            text += &format!("  entry probe {entry}, exit probe {exit}\n");
            text.extend(fields.iter().map(|field| format!("  {field}\n")));
            text.extend(inlined_at.iter().map(|location| format!("  inlined at {location}\n")));
        }
        text.extend(self.methods.iter().map(Method::text));
        for Unmentioned { family, functions } in &self.unmentioned {
            let names: Vec<_> = functions.iter().map(String::as_str).collect();
            text += &format!("no clause mentions, of {family}: {}\n", names.join(", "));
        }
        text.extend(self.notes.iter().map(|note| format!("note: {note}\n")));
        if !text.is_empty() {
            text.push('\n');
        }
        for Warning { lint, place, message, hint, .. } in &self.warnings {
            let message = format!("warning[{lint}]: {message}");
            text += &format!(
                "{}\n\n",
                ContractError { message, place: place.clone(), hint: hint.clone() }
            );
        }
        let count =
            |count: usize, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
        text + &format!(
            "{} in {}",
            count(self.warnings.len(), "warning"),
            count(self.clause_count, "clause")
        )
    }

    /// The report as one JSON object a line, ending with a summary.
    pub fn json(&self) -> io::Result<String> {
        let mut lines = Vec::new();
        self.functions.iter().try_for_each(|line| write_line(&mut lines, "function", line))?;
        self.methods.iter().try_for_each(|line| write_line(&mut lines, "function", line))?;
        self.unmentioned.iter().try_for_each(|line| write_line(&mut lines, "unmentioned", line))?;
        for note in &self.notes {
            write_line(&mut lines, "note", &serde_json::json!({"message": note}))?;
        }
        self.warnings.iter().try_for_each(|line| write_line(&mut lines, "warning", line))?;
        let summary =
            serde_json::json!({"warnings": self.warnings.len(), "clauses": self.clause_count});
        write_line(&mut lines, "summary", &summary)?;
        Ok(String::from_utf8_lossy(&lines).into_owned())
    }
}
