//! Mistakes in contracts that still compile.

mod clauses;
mod order;

use std::io;

use serde::Serialize;

use crate::{
    contract::{Clause, Contracts, Place},
    report::json::write_line,
};

#[derive(Debug, Serialize)]
pub struct Warning {
    /// Which check gave it, such as `duplicate`.
    pub lint: &'static str,
    pub contract: String,
    #[serde(rename = "defined_at", serialize_with = "as_text")]
    pub place: Place,
    pub message: String,
    pub hint: String,
}

fn as_text<S: serde::Serializer>(place: &Place, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(place)
}

impl Warning {
    fn new(lint: &'static str, clause: &Clause, message: String, hint: impl Into<String>) -> Self {
        let (contract, place) = (clause.name.clone(), clause.place.clone());
        Self { lint, contract, place, message, hint: hint.into() }
    }
}

pub struct Report {
    pub warnings: Vec<Warning>,
    clauses: usize,
}

impl Report {
    pub fn of(contracts: &Contracts) -> Self {
        let mut warnings = clauses::check(contracts);
        warnings.extend(order::check(contracts));
        warnings
            .sort_by_key(|warning| (warning.place.source.path.clone(), warning.place.span.start));
        Self { warnings, clauses: contracts.clauses.len() }
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        for Warning { lint, place, message, hint, .. } in &self.warnings {
            text += &format!("{}\n\n", place.error(format!("warning[{lint}]: {message}"), hint));
        }
        let count =
            |count: usize, what| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
        text + &format!(
            "{} in {}",
            count(self.warnings.len(), "warning"),
            count(self.clauses, "clause")
        )
    }

    pub fn json(&self) -> io::Result<String> {
        let mut lines = Vec::new();
        for warning in &self.warnings {
            write_line(&mut lines, "warning", warning)?;
        }
        let summary = serde_json::json!({"warnings": self.warnings.len(), "clauses": self.clauses});
        write_line(&mut lines, "summary", &summary)?;
        Ok(String::from_utf8_lossy(&lines).into_owned())
    }
}
