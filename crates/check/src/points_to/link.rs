//! Fills in the callees of indirect calls: from where their pointers lead, or else from their form.

use contractmon_core::contract::Contracts;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    PointsTo,
    objects::{MAX_OBJECTS, Objects},
};
use crate::{
    graph::{Graph, Guess, ThreadStart},
    progress::Progress,
    term::{Base, FunctionIndex, Store, Term},
};

/// Each round follows one more level of pointers to pointers, or of indirect calls.
const MIN_ROUNDS: usize = 4;
const MAX_ROUNDS: usize = 24;
/// Rounds beyond the least are made while all together have looked at fewer stores than this.
const STORES_FOR_MORE_ROUNDS: usize = 1 << 18;
/// Each finds the callers of what the one before found.
const GUESSING_ROUNDS: usize = 4;
const MAX_GUESSES_PER_CALL: usize = 32;

/// What one round of linking hands to the next.
#[derive(Default)]
pub(crate) struct Links {
    /// The terms that are stored in each word of each object.
    pub(super) heap: FxHashMap<Term, SmallVec<[Term; 2]>>,
    /// The arguments that each thread entry is started with.
    pub(super) started_with: FxHashMap<FunctionIndex, Vec<Term>>,
    /// What the round found for each base.
    pub(super) solved: FxHashMap<Base, Option<Objects>>,
}

/// A call, by its function and its place among that function's calls.
type Place = (FunctionIndex, usize);

pub(crate) fn link(graph: &mut Graph, contracts: &Contracts, progress: &Progress) -> Links {
    let rounds = (STORES_FOR_MORE_ROUNDS / (graph.stores.len() + 1)).clamp(MIN_ROUNDS, MAX_ROUNDS);
    let mut indirect: Vec<Place> = Vec::new();
    for (index, function) in (0..).zip(&graph.functions) {
        let calls = function.calls.iter().enumerate();
        let own = calls.filter(|(_, call)| call.is_indirect() && !call.is_listed());
        indirect.extend(own.map(|(position, _)| (index, position)));
    }
    let (mut links, mut unresolved) = (Links::default(), Vec::new());
    for round in 0..rounds {
        progress.step("following pointers", round, rounds);
        let points_to = PointsTo::new(graph, links);
        let (heap, started_with) = (stored(&points_to), started(&points_to));
        let call = |&(index, position): &Place| &graph.function(index).calls[position];
        let found = indirect.iter().map(|at| (*at, points_to.functions(call(at).destination)));
        let changed: Vec<_> = found.filter(|(at, callees)| call(at).callees != *callees).collect();
        let is_open = |at: &&Place| !points_to.is_followed(call(at).destination);
        unresolved = indirect.iter().filter(is_open).copied().collect();
        let PointsTo { links: earlier, solved, .. } = points_to;
        links = Links { heap, started_with, solved: solved.into_inner() };
        let is_same = links.heap == earlier.heap && links.started_with == earlier.started_with;
        if changed.is_empty() && is_same && links.solved == earlier.solved {
            break;
        }
        for ((index, position), callees) in changed {
            graph.functions[index as usize].calls[position].callees = callees;
        }
    }
    guess(graph, contracts, &unresolved);
    // Some pointer was followed astray, and there is no telling which.
    for (index, position) in indirect.iter().copied() {
        let call = &graph.functions[index as usize].calls[position];
        if graph.program.are_at_odds(&call.callees) {
            graph
                .guesses
                .insert(call.site, Guess { callees: call.callees.to_vec(), is_sure: false });
        }
    }
    links
}

fn stored(points_to: &PointsTo) -> FxHashMap<Term, SmallVec<[Term; 2]>> {
    let graph = points_to.graph;
    let mut heap: FxHashMap<Term, SmallVec<[Term; 2]>> = FxHashMap::default();
    for &Store { address, value } in &graph.stores {
        for word in points_to.objects(address).seen {
            let values = heap.entry(word).or_default();
            if values.len() <= 4 * MAX_OBJECTS && !values.contains(&value) {
                values.push(value);
            }
        }
    }
    for values in heap.values_mut().filter(|values| values.len() > 1) {
        let globals = SmallVec::<[Term; 4]>::from_iter(
            values.iter().copied().filter(|value| value.base == Base::Global),
        );
        values.retain(|own| !globals.iter().any(|&other| graph.program.gives_way(*own, other)));
    }
    heap
}

fn started(points_to: &PointsTo) -> FxHashMap<FunctionIndex, Vec<Term>> {
    let graph = points_to.graph;
    let mut started_with: FxHashMap<_, Vec<_>> = FxHashMap::default();
    let calls = graph.functions.iter().flat_map(|function| &function.calls);
    for ThreadStart { entry, argument, .. } in calls.filter_map(|own| graph.thread_started_by(own))
    {
        for entry in points_to.functions(entry) {
            started_with.entry(entry).or_default().push(argument);
        }
    }
    started_with
}

/// Guesses only at callees that lead to the user's own clauses. Nearly every function of a large
/// program leads to some call of a pack, so guessing at those would join everything to everything.
fn guess(graph: &mut Graph, contracts: &Contracts, unresolved: &[Place]) {
    let own = contracts.clauses.iter().filter(|own| own.pack().is_none());
    let calls = own.filter(|own| own.rule.can_be_violated()).flat_map(|own| own.calls());
    let named = graph.names.functions(&Vec::from_iter(calls));
    if named.is_empty() || unresolved.is_empty() {
        return;
    }
    let mut offered = vec![false; graph.functions.len()];
    for _ in 0..GUESSING_ROUNDS {
        let mut wanted = PointsTo::new(graph, Links::default()).reaching(named.iter().copied());
        for (is_wanted, was_offered) in wanted.iter_mut().zip(&mut offered) {
            *is_wanted = *is_wanted && !std::mem::replace(was_offered, true);
        }
        let Some(guesser) = graph.program.guesser(graph, &wanted) else { return };
        let guesses = unresolved.iter().filter_map(|&(index, position)| {
            Some((index, position, guesser(index, &graph.function(index).calls[position])?))
        });
        let guesses: Vec<_> = guesses.collect();
        drop(guesser);
        let mut is_left_out = vec![false; wanted.len()];
        for (index, position, mut guess) in guesses {
            let call = &mut graph.functions[index as usize].calls[position];
            guess.callees.retain(|callee| !call.callees.contains(callee));
            if guess.callees.len() > MAX_GUESSES_PER_CALL {
                guess.callees.iter().for_each(|&callee| is_left_out[callee as usize] = true);
            } else if !guess.callees.is_empty() {
                call.callees.extend_from_slice(&guess.callees);
                if let Some(earlier) = graph.guesses.remove(&call.site) {
                    guess.is_sure &= earlier.is_sure;
                    guess.callees.extend(earlier.callees);
                }
                graph.guesses.insert(call.site, guess);
            }
        }
        graph.unguessed.extend(graph.indices().filter(|&index| is_left_out[index as usize]));
    }
}
