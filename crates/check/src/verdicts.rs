//! Gives each clause its verdict. A clause is clean only if nothing that bears on it went unread.

use contractmon_core::{
    contract::{Clause, FunctionId, short_name},
    report::Verdict,
};
use contractmon_elf::dwarf::Inlined;
use rustc_hash::FxHashSet;

use super::{
    Facts, Scope,
    code::postorder,
    describe::locate,
    frames::Frames,
    names,
    term::{FunctionIndex, Site},
};
use crate::report::{ClauseSummary, Status};

const NAME_ENTRIES: &str = "name the function that a thread runs with --entry, or use --scope unit";

/// Sets the verdict and its reason, once the rest of `summary` is filled in. `frames` are those
/// that the clause was checked in, if it was.
pub(crate) fn decide(
    facts: &Facts,
    clause: &Clause,
    frames: Option<&Frames>,
    inlined: &[Inlined],
    summary: &mut ClauseSummary,
) {
    let mut doubts: Vec<String> = Vec::from_iter(skipped(facts, clause, summary.status));
    if let Some(frames) = frames {
        let unreached = unreached_calls(frames);
        summary.unreached_calls = unreached.len();
        doubts.extend(unreached_doubt(facts, &unreached).or_else(|| unfollowed_callers(frames)));
        doubts.extend(undecoded(frames));
    }
    if summary.cut_short {
        doubts.push(
            "the search left out its longest sequences; try --scope unit or function".to_owned(),
        );
    }
    if summary.status != Status::LiveOnly {
        doubts.extend(inlined_calls(facts, clause, inlined));
        doubts.extend(disagreeing_variant(facts, clause));
        doubts.extend(unread_libraries(facts, clause));
    }
    summary.verdict = match () {
        () if summary.findings > 0 => Verdict::Violated,
        () if !doubts.is_empty() => Verdict::Inconclusive,
        () if summary.targets == 0 => Verdict::NotRun,
        () => Verdict::Clean,
    };
    summary.reason = (summary.verdict == Verdict::Inconclusive).then(|| doubts.join(". Also, "));
}

fn functions_of(clause: &Clause) -> Vec<FunctionId> {
    clause.calls().into_iter().map(|call| call.function).collect()
}

/// A pack's clause is expected not to fit most files. The user's own is expected to.
fn skipped(facts: &Facts, clause: &Clause, status: Status) -> Option<String> {
    match status {
        Status::LiveOnly => {
            Some("only a run can check this kind of clause; use `contractmon run`".to_owned())
        }
        Status::Absent if !clause.place.source.is_pack => {
            let lacked = functions_of(clause).into_iter().find(|&id| !facts.names.has(id))?;
            Some(format!(
                "the file does not have its functions, such as `{}`; check the spelling, or pass --debug-dir if it is stripped",
                facts.contracts.functions[lacked].name.as_str()
            ))
        }
        _ => None,
    }
}

/// The calls of the clause's functions that no thread was seen to reach.
fn unreached_calls(frames: &Frames) -> Vec<Site> {
    let facts @ &Facts { program, points_to, .. } = frames.facts;
    let callees = |index: FunctionIndex| program.function(index).callees();
    let inside: FxHashSet<_> =
        postorder(program.functions.len(), frames.named.iter().copied(), callees)
            .into_iter()
            .collect();
    let reached: FxHashSet<_> =
        frames.events.iter().map(|event| frames.site(event.point)).collect();
    let calls = frames.named.iter().flat_map(|&callee| &points_to.callers[callee as usize]);
    let mut unreached: Vec<_> = calls
        .filter(|(caller, call)| !inside.contains(caller) && !reached.contains(&call.site))
        .collect();
    if !unreached.is_empty() {
        // A compiler that inlines a function everywhere may keep a copy that nothing can call.
        let is_open = |&index: &FunctionIndex| {
            let function = program.function(index);
            function.is_address_taken || function.is_exported
        };
        let callable: FxHashSet<_> =
            postorder(program.functions.len(), program.indices().filter(is_open), callees)
                .into_iter()
                .collect();
        let line_of = |site: Site| Some(locate(facts, site)).and_then(|at| at.file.zip(at.line));
        let lines: FxHashSet<_> = reached.iter().filter_map(|&site| line_of(site)).collect();
        unreached.retain(|(caller, call)| {
            callable.contains(caller)
                || !line_of(call.site).is_some_and(|line| lines.contains(&line))
        });
    }
    unreached.into_iter().map(|(_, call)| call.site).collect()
}

fn unreached_doubt(facts: &Facts, unreached: &[Site]) -> Option<String> {
    let place = locate(facts, *unreached.first()?);
    let function = place.function.as_deref().map(|name| format!(" in {}", short_name(name)));
    Some(format!(
        "no thread was seen to reach {} of its calls, such as that at {place}{}; {NAME_ENTRIES}",
        unreached.len(),
        function.unwrap_or_default()
    ))
}

/// Every call may be reached in one way, and still be reached in another that was not seen.
fn unfollowed_callers(frames: &Frames) -> Option<String> {
    let Facts { program, scope, .. } = *frames.facts;
    let entered: FxHashSet<_> = frames.all.iter().map(|frame| frame.function).collect();
    let is_lost = |&index: &FunctionIndex| {
        program.function(index).is_address_taken
            && frames.leads_to_named(index)
            && !entered.contains(&index)
            // libc++ makes a deferred twin of every `std::async`, whether it is used or not.
            && !program.function(index).symbols.iter().any(|own| own.contains("__deferred_assoc_state"))
    };
    let lost = program.indices().filter(|_| scope == Scope::Program).find(is_lost)?;
    Some(format!(
        "`{}` leads to its calls, and is called through a pointer that could not be followed; {NAME_ENTRIES}",
        short_name(&program.name(lost))
    ))
}

fn undecoded(frames: &Frames) -> Option<String> {
    let program = frames.facts.program;
    let matters = |&index: &FunctionIndex| frames.is_named(index) || frames.leads_to_named(index);
    let (function, _) = program.undecoded.iter().find(|(function, callees)| {
        !frames.is_named(*function) && (matters(function) || callees.iter().any(matters))
    })?;
    Some(format!(
        "part of `{}` could not be decoded; watch the program with `contractmon run`",
        short_name(&program.name(*function))
    ))
}

fn inlined_calls(facts: &Facts, clause: &Clause, inlined: &[Inlined]) -> Option<String> {
    let own = functions_of(clause);
    let is_own =
        |name: &str| facts.contracts.functions_matching(name).iter().any(|id| own.contains(id));
    // What one of the clause's functions does inside does not count, inlined or not.
    let copy = inlined.iter().find(|copy| {
        is_own(&copy.function) && !copy.location.function.as_deref().is_some_and(is_own)
    })?;
    Some(format!(
        "`{}` is inlined at {}, where its call cannot be seen; build with -fno-inline",
        short_name(&copy.function),
        copy.location
    ))
}

fn disagreeing_variant(facts: &Facts, clause: &Clause) -> Option<String> {
    let own = functions_of(clause);
    let variant = facts.names.disagreeing.iter().find(|variant| own.contains(&variant.function))?;
    Some(variant.complaint(facts.program.binary.file_name()))
}

/// A linked library may make the clause's calls, unless they are of the file's private functions.
fn unread_libraries(facts: &Facts, clause: &Clause) -> Option<String> {
    let Facts { contracts, names, libraries, .. } = *facts;
    let mut own = functions_of(clause);
    own.retain(|&id| !names.is_private(facts.program, id));
    let mut callers = Vec::new();
    for library in libraries.found.iter().filter(|_| !own.is_empty()) {
        for import in &library.imports {
            let variants = names.variants.iter().filter(|variant| variant.symbol == &**import);
            let mut ids = names::matching(contracts, import);
            ids.extend(variants.map(|variant| variant.function));
            callers.extend(
                ids.into_iter().filter(|id| own.contains(id)).map(|id| (library, import, id)),
            );
        }
    }
    let is_called = |id| names.has(id) || callers.iter().any(|(.., called)| *called == id);
    if !clause.applies(is_called) || own.is_empty() {
        return None;
    }
    match callers.iter().min_by_key(|(library, import, _)| (&library.path, *import)) {
        Some((library, import, _)) => Some(format!(
            "the linked library {} calls `{import}` too, and was not read; check it on its own, and watch the two together with `contractmon run`",
            library.path
        )),
        None => libraries.missing.first().map(|name| {
            format!("the linked library {name} was not found, and may make its calls; LD_LIBRARY_PATH can say where it is")
        }),
    }
}
