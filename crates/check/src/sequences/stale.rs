//! Spoilers on a value that their own thread has already dropped, as in a double `close`.
//!
//! Such a value is private to its thread for all that the flow of data shows. But the library may
//! have returned it to another thread since, so it can be any value that a target's call returns.

use contractmon_core::contract::{Automaton, CallPattern, Clause, Rule, Term};

use super::{Found, Side, Wanted, search_for};
use crate::{frames::Frames, term::Base};

/// Each instance is a drop and then a spoiler of one call, with the dropped value left free.
pub(crate) fn stale_spoilers(frames: &Frames, clause: &Clause, sides: [&Automaton; 2]) -> Found {
    let [target, spoiler] = sides;
    let mut all = Found { instances: Vec::new(), was_cut_short: false };
    // Conditions are not followed, so this can be wrong, and a pack's user has not asked for it.
    let is_wanted = |&variable: &usize| {
        !clause.place.source.is_pack
            && frames.droppable >> variable & 1 != 0
            && target.calls.iter().any(|call| call.result == Term::Variable(variable))
    };
    for variable in (0..clause.variables.len()).filter(is_wanted) {
        let Some(automaton) = drop_then_call(frames, spoiler, variable) else { continue };
        let variables = clause.variables.len();
        let found = search_for(frames, &automaton, variables, Side::Spoiler, Wanted::All, true);
        all.was_cut_short |= found.was_cut_short;
        for mut instance in found.instances {
            // What was read from memory may have been replaced between the two calls.
            let base = instance.bindings[variable].take().map(|bound| bound.value.base);
            if instance.is_certain && matches!(base, Some(Base::Made(_) | Base::Result(_))) {
                instance.is_certain = false;
                all.instances.push(instance);
            }
        }
    }
    all
}

/// A drop of `variable` that the clause names too, and then a whole spoiler that is passed it.
fn drop_then_call(frames: &Frames, spoiler: &Automaton, variable: usize) -> Option<Automaton> {
    let (facts, own) = (frames.facts, Term::Variable(variable));
    let drops = facts.contracts.clauses.iter().filter(|own| matches!(own.rule, Rule::Drop { .. }));
    let is_followed = |call: &&CallPattern| {
        let functions = facts.names.functions(&[call]);
        call.filter.is_none() && functions.into_iter().any(|function| frames.is_named(function))
    };
    let mut calls: Vec<_> = drops.flat_map(Clause::calls).filter(is_followed).cloned().collect();
    let terms = calls.iter_mut().flat_map(|call| &mut call.arguments);
    terms.filter(|term| matches!(term, Term::Variable(_))).for_each(|term| *term = own.clone());
    let count = calls.len();
    let whole = spoiler.first.iter().filter(|&&at| spoiler.accepts[at]);
    let whole = whole.map(|&at| &spoiler.calls[at]);
    calls.extend(whole.filter(|call| call.arguments.contains(&own)).cloned());
    let (positions, later) = (0..calls.len(), Vec::from_iter(count..calls.len()));
    let follow = |at| if at < count { later.clone() } else { Vec::new() };
    (count > 0 && !later.is_empty()).then(|| Automaton {
        first: (0..count).collect(),
        follow: positions.clone().map(follow).collect(),
        accepts: positions.map(|at| at >= count).collect(),
        states: Vec::new(),
        calls,
    })
}
