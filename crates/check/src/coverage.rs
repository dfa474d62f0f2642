//! What the analysis cannot see, so that a clean result is not taken for more than it is.

use std::collections::{BTreeMap, BTreeSet};

use contractmon_core::{
    contract::{Clause, ContractError, Function, demangle, short_name},
    text,
};
use contractmon_elf::{Binary, BinaryError, dwarf::Inlined, runtime};

use super::{CheckError, Facts, Scope, names, refusal};
use crate::report::Summary;

/// Each costs a search for near matches.
const MAX_MISSING_NAMES: usize = 8;

pub(crate) fn refuse_unreadable(binary: &Binary) -> Result<(), BinaryError> {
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
        let imports = |import: &str| !names::matching(contracts, import).is_empty();
        let mut libraries = facts.libraries.found.iter();
        let caller = libraries.find(|library| library.imports.iter().any(|import| imports(import)));
        let elsewhere = caller.map(|library| format!("{} calls it; check that file", library.path));
        let hint = elsewhere
            .or(near)
            .unwrap_or_else(|| "if the file is stripped, pass --debug-dir".to_owned());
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
pub(crate) fn summarise(facts: &Facts, inlined: &[Inlined]) -> Result<Summary, CheckError> {
    let Facts { program, points_to, .. } = *facts;
    let calls = || program.functions.iter().flat_map(|function| &function.calls);
    let indirect = || calls().filter(|call| call.is_indirect() || call.callees.is_empty());
    let unfollowed =
        indirect().filter(|call| call.callees.is_empty() || !points_to.is_resolved(call.target));
    let mut notes =
        [missing_names(facts)?, inlining_notes(inlined), callback_notes(facts)].concat();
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

/// Where the functions that the contracts name were inlined.
pub(crate) fn inlined_copies(facts: &Facts) -> Result<Vec<Inlined>, BinaryError> {
    let binary = facts.program.binary;
    let Some(dwarf) = binary.dwarf().ok().flatten() else { return Ok(Vec::new()) };
    let wanted = |symbol: &str| {
        // A fortified build inlines a wrapper of the same name, and the call inside it is seen.
        let is_wrapper = || facts.names.variants.iter().any(|variant| variant.named == symbol);
        (!names::matching(facts.contracts, symbol).is_empty() && !is_wrapper())
            .then(|| demangle(symbol))
    };
    dwarf.inlined(wanted).map_err(|error| binary.dwarf_error(&error))
}

fn callback_notes(facts: &Facts) -> Vec<String> {
    let given = facts.callbacks.threaded.values().flat_map(|(_, given)| given);
    let names: BTreeSet<_> =
        given.map(|callback| short_name(&facts.program.name(callback.function))).collect();
    let note = |name| {
        format!("`{name}` is given to a library, and is taken to run in any number of its threads")
    };
    names.iter().map(note).collect()
}

fn inlining_notes(inlined: &[Inlined]) -> Vec<String> {
    let mut copies: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for copy in inlined {
        copies.entry(short_name(&copy.function)).or_default().push(&copy.location);
    }
    let notes = copies.iter().map(|(function, places)| {
        format!(
            "`{function}` is inlined in {} place(s), such as {}; those calls are not seen",
            places.len(),
            places[0]
        )
    });
    notes.collect()
}
