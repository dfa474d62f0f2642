//! What the analysis cannot see, so that a clean result is not taken for more than it is.

use std::collections::BTreeSet;

use contractmon_core::{
    contract::{Clause, ContractError, Function, short_name},
    text,
};

use crate::{
    Facts,
    report::{Scope, Summary},
};

/// Each costs a search for near matches.
const MAX_MISSING_NAMES: usize = 8;

/// A note for each name in the user's own clauses that the file lacks. That may be right, since a
/// file imports only what it calls. But one that lacks them all would pass without being checked.
fn missing_names(facts: &Facts) -> Result<Vec<String>, ContractError> {
    let Facts { graph, contracts, names, .. } = *facts;
    let own = contracts
        .clauses
        .iter()
        .filter(|clause| contracts.switched_off_by(clause).is_none())
        .filter(|clause| !clause.place.source.is_pack && clause.rule.can_be_violated());
    let named: BTreeSet<_> = own.flat_map(Clause::calls).map(|call| call.function).collect();
    let missing = named.iter().filter(|&&id| !names.has(id)).map(|&id| &contracts.functions[id]);
    let describe = |function: &Function| {
        let (name, file) = (function.name.as_str(), graph.program.path());
        let present = graph.indices().map(|index| short_name(&graph.name(index)));
        (format!("no function `{name}` in {file}"), text::suggestion(name, present))
    };
    let missing: Vec<_> = missing.collect();
    if let Some(first) = missing.first().filter(|_| missing.len() == named.len()) {
        let (message, near) = describe(first);
        let advice = graph.program.advice_on_missing_names();
        let hint = advice.elsewhere.or(near).unwrap_or_else(|| advice.if_all.to_owned());
        return Err(first
            .place
            .error(format!("{message}, nor any other that the clauses name"), hint));
    }
    let notes =
        missing.into_iter().take(MAX_MISSING_NAMES).map(|function| match describe(function) {
            (message, Some(near)) => format!("{}: {message}; {near}", function.place),
            (message, None) => format!("{}: {message}", function.place),
        });
    Ok(notes.collect())
}

/// All of the summary but the clauses' own results.
pub(crate) fn summarise(facts: &Facts) -> Result<Summary, ContractError> {
    let Facts { graph, points_to, .. } = *facts;
    let calls = || graph.functions.iter().flat_map(|function| &function.calls);
    let indirect = || calls().filter(|call| call.is_indirect() || call.callees.is_empty());
    let unfollowed = indirect().filter(|call| !points_to.is_call_followed(call));
    let mut notes = [missing_names(facts)?, graph.program.notes(), callback_notes(facts)].concat();
    let starts = calls().filter_map(|call| graph.thread_started_by(call));
    let unknown_entries =
        starts.filter(|start| points_to.functions(start.entry).is_empty()).count();
    if facts.scope == Scope::Program && unknown_entries > 0 {
        notes.push(format!(
            "{unknown_entries} call(s) start a thread whose function is unknown; name it with --entry, or use --scope unit"
        ));
    } else if facts.scope == Scope::Program
        && facts.threads.all.len() == 1
        && facts.threads.pool.is_none()
    {
        notes.push(
            "no thread is started here; if a library starts them, name their functions with --entry, or use --scope unit".to_owned(),
        );
    }
    Ok(Summary {
        binary: graph.program.path().to_owned(),
        scope: facts.scope,
        functions: graph.functions.iter().filter(|function| !function.nodes.is_empty()).count(),
        threads: (facts.scope == Scope::Program).then_some(facts.threads.count()),
        jump_tables: graph.jump_tables,
        indirect_calls: indirect().count(),
        unfollowed_calls: unfollowed.count(),
        findings: 0,
        in_baseline: 0,
        suppressed: 0,
        hidden: 0,
        contracts: Vec::new(),
        notes,
    })
}

fn callback_notes(facts: &Facts) -> Vec<String> {
    let given = facts.callbacks.threaded.values().flat_map(|handover| &handover.callbacks);
    let names: BTreeSet<_> =
        given.map(|callback| short_name(&facts.graph.name(callback.function))).collect();
    let note = |name| {
        format!("`{name}` is given to a library, and is taken to run in any number of its threads")
    };
    names.iter().map(note).collect()
}
