//! What the analysis cannot see, so that a clean result is not taken for more than it is.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::{CheckError, Facts, Scope, code::postorder, frames::Frames, names, refusal};
use crate::{
    binary::{Binary, BinaryError, runtime},
    contract::{Clause, ContractError, Function, demangle, short_name},
    report::static_analysis::Summary,
    text,
};

/// Each costs a search for near matches.
const MAX_MISSING_NAMES: usize = 8;

pub(super) fn refuse_unreadable(binary: &Binary) -> Result<(), BinaryError> {
    let is_high = |end: u64| i32::try_from(end).is_err();
    let reason = if !binary.sections.get(".text").is_some_and(|text| binary.is_code(text.start)) {
        "has no code in a .text section; give the program itself, with its section headers"
    } else if binary.segments.iter().any(|segment| is_high(segment.address + segment.file_size)) {
        "has a segment above 2 GiB, which cannot be checked"
    } else if binary.sections.contains_key(".go.buildinfo") {
        "is Go code, whose calling convention, locks and goroutines cannot be followed"
    } else {
        return binary.dwarf().map(|_| ()).map_err(|error| refusal(binary, &error.reason));
    };
    Err(refusal(binary, reason))
}

/// A note for each name in the user's own clauses that the file lacks. That may be right, since a
/// file imports only what it calls. But one that lacks them all would pass without being checked.
fn missing_names(facts: &Facts) -> Result<Vec<String>, ContractError> {
    let Facts { program, contracts, names, .. } = *facts;
    let own = contracts
        .clauses
        .iter()
        .filter(|clause| !clause.place.source.is_pack && clause.rule.can_be_violated());
    let named: BTreeSet<_> = own.flat_map(Clause::calls).map(|call| call.function).collect();
    let missing = named.iter().filter(|&&id| !names.has(id)).map(|&id| &contracts.functions[id]);
    let describe = |function: &Function| {
        let (name, file) = (function.name.as_str(), &program.binary.path);
        let known = program.indices().map(|index| short_name(&program.name(index)));
        (format!("no function `{name}` in {file}"), text::suggestion(name, known))
    };
    let missing: Vec<_> = missing.collect();
    if let Some(first) = missing.first().filter(|_| missing.len() == named.len()) {
        let (message, near) = describe(first);
        let hint = near.unwrap_or_else(|| "if the file is stripped, pass --debug-dir".to_owned());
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
pub(super) fn summarise(facts: &Facts) -> Result<Summary, CheckError> {
    let Facts { program, points_to, .. } = *facts;
    let calls = || program.functions.iter().flat_map(|function| &function.calls);
    let indirect = || calls().filter(|call| call.is_indirect() || call.callees.is_empty());
    let unfollowed =
        indirect().filter(|call| call.callees.is_empty() || !points_to.is_resolved(call.target));
    let mut notes = [missing_names(facts)?, inlined_functions(facts)?].concat();
    let starts = calls().filter_map(|call| program.thread_started_by(call));
    let unknown_entries =
        starts.filter(|(entry, _)| points_to.functions(*entry).is_empty()).count();
    if facts.scope == Scope::Program && unknown_entries > 0 {
        notes.push(format!(
            "{unknown_entries} call(s) start a thread whose function is unknown; name it with --entry, or use --scope unit"
        ));
    } else if facts.scope == Scope::Program && facts.threads.all.len() == 1 {
        notes.push(
            "no thread is started here; if a library starts them, name their functions with --entry, or use --scope unit".to_owned(),
        );
    }
    if runtime::is_rust(program.binary) {
        notes.push("Rust's own locks and threads are not recognised".to_owned());
    }
    Ok(Summary {
        binary: program.binary.path.clone(),
        scope: facts.scope,
        functions: program.functions.iter().filter(|function| !function.nodes.is_empty()).count(),
        threads: (facts.scope == Scope::Program).then_some(facts.threads.all.len()),
        jump_tables: program.jump_tables,
        indirect_calls: indirect().count(),
        unfollowed_calls: unfollowed.count(),
        findings: 0,
        in_baseline: 0,
        contracts: Vec::new(),
        notes,
    })
}

fn inlined_functions(facts: &Facts) -> Result<Vec<String>, BinaryError> {
    let binary = facts.program.binary;
    let Some(dwarf) = binary.dwarf().ok().flatten() else { return Ok(Vec::new()) };
    let wanted = |symbol: &str| {
        (!names::matching(facts.contracts, symbol).is_empty())
            .then(|| short_name(&demangle(symbol)))
    };
    let mut copies: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for copy in dwarf.inlined(wanted).map_err(|error| binary.dwarf_error(&error))? {
        copies.entry(copy.function).or_default().push(copy.location);
    }
    let notes = copies.iter().map(|(function, places)| {
        format!(
            "`{function}` is inlined in {} place(s), such as {}; those calls are not seen",
            places.len(),
            places[0]
        )
    });
    Ok(notes.collect())
}

/// The calls of the clause's functions that no thread was seen to reach, as in a callback.
pub(super) fn unreached_calls(frames: &Frames) -> usize {
    let Facts { program, points_to, .. } = *frames.facts;
    let callees = |index: u32| {
        program.function(index).calls.iter().flat_map(|call| call.callees.iter().copied())
    };
    let inside: FxHashSet<_> =
        postorder(program.functions.len(), frames.named.iter().copied(), callees)
            .into_iter()
            .collect();
    let reached: FxHashSet<_> =
        frames.events.iter().map(|event| frames.site(event.point)).collect();
    let calls = frames.named.iter().flat_map(|&callee| &points_to.callers[callee as usize]);
    calls.filter(|(caller, call)| !inside.contains(caller) && !reached.contains(&call.site)).count()
}
