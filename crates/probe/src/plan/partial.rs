//! Plans for the clauses that can be watched, when some cannot.

use std::borrow::Cow;

use contractmon_core::{
    contract::{Clause, ContractError, Contracts},
    trace::Unchecked,
};
use contractmon_elf::Module;

use super::{Conditions, Note, Plan, PlanError};

impl Plan {
    /// `modules` starts with the program. A clause that a `suppress` line switches off gets no probes.
    ///
    /// Nor does a pack's clause with a function that cannot be probed here. The user did not write
    /// it and cannot mend it, so it must not keep the other clauses from being watched.
    pub fn new(
        contracts: &Contracts,
        modules: &[Module],
        conditions: &Conditions,
    ) -> Result<Self, PlanError> {
        let mut watched =
            contracts.without_switched_off().map_or(Cow::Borrowed(contracts), Cow::Owned);
        let mut left_out: Vec<Unchecked> =
            contracts.clauses.iter().filter_map(|clause| switched_off(contracts, clause)).collect();
        let mut notes = Vec::new();
        loop {
            let error = match Self::for_every_clause(&watched, modules, conditions) {
                Ok(mut plan) => {
                    let is_planned =
                        |clause: &Clause| watched.clauses.iter().any(|own| own.name == clause.name);
                    plan.note_demands(contracts, is_planned);
                    plan.unchecked.append(&mut left_out);
                    plan.notes.append(&mut notes);
                    return Ok(plan);
                }
                Err(PlanError::Contract(error)) => error,
                Err(other) => return Err(other),
            };
            let names = pack_clauses_behind(&watched, &error);
            let rest = watched.with_only(|clause| !names.contains(&clause.name));
            if names.is_empty() || !rest.clauses.iter().any(|own| own.rule.can_be_violated()) {
                return Err(error.into());
            }
            notes.push(Note::Warning(format!(
                "not watching {}: {}",
                names.join(", "),
                error.message
            )));
            let reason =
                format!("it had no probes: {}; `contractmon check` may judge it", error.message);
            left_out.extend(names.into_iter().map(|name| unwatched(name, reason.clone())));
            watched = Cow::Owned(rest);
        }
    }
}

/// Other clauses' probes may show some of the clause's calls. It must not be judged by those.
fn unwatched(clause: String, reason: String) -> Unchecked {
    Unchecked { clause: Some(clause), reason, withholds: true }
}

fn switched_off(contracts: &Contracts, clause: &Clause) -> Option<Unchecked> {
    let place = &contracts.switched_off_by(clause)?.place;
    let reason = format!(
        "it had no probes, since it was suppressed at {place}; watch again without that line"
    );
    Some(unwatched(clause.name.clone(), reason))
}

/// The names of the packs' clauses that need the function which `error` points at.
fn pack_clauses_behind(contracts: &Contracts, error: &ContractError) -> Vec<String> {
    let function = error.place.as_ref().and_then(|place| {
        contracts.functions.iter().position(|function| {
            function.place.source.identity == place.source.identity
                && function.place.span == place.span
        })
    });
    let clauses = function.map(|id| contracts.pack_clauses_needing(id)).unwrap_or_default();
    clauses.into_iter().map(|clause| clause.name.clone()).collect()
}
