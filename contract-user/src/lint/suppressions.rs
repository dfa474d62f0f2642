//! `suppress` lines that have no effect.

use contractmon_core::{
    contract::{Contracts, Suppression},
    text,
};

use super::Warning;

/// The warnings about each `suppress` line, in the lines' order.
pub(super) fn check(contracts: &Contracts) -> Vec<Warning> {
    contracts.suppressions.iter().filter_map(|line| check_line(contracts, line)).collect()
}

fn check_line(contracts: &Contracts, line: &Suppression) -> Option<Warning> {
    let warning = |lint, message, hint| {
        let (contract, place) = (Some(line.clause.clone()), Some(line.place.clone()));
        Some(Warning { lint, contract, place, message, hint })
    };
    let name = &line.clause;
    let Some(clause) = contracts.clauses.iter().find(|clause| clause.name == *name) else {
        let names = contracts.clauses.iter().map(|clause| &clause.name);
        let hint = text::suggestion(name, names).unwrap_or_else(|| {
            "give the file or pack that has the clause too, or remove this line".to_owned()
        });
        return warning("unknown-clause", format!("no clause is named `{name}`"), hint);
    };
    if !clause.rule.can_be_violated() {
        let kind = clause.rule.keyword();
        let message = format!("`{name}` is a `{kind}` clause, which has no findings to suppress");
        let hint = "it stays in force, since other clauses rely on it; remove this line";
        return warning("needless-suppression", message, hint.to_owned());
    }
    let same = || contracts.suppressions_of(clause).find(|other| other.glob == line.glob);
    let wider = contracts.switched_off_by(clause).or_else(same)?;
    if std::ptr::eq(wider, line) {
        return None;
    }
    let message = format!("the line at {} already suppresses this", wider.place);
    warning("needless-suppression", message, "remove one of them".to_owned())
}
