//! Proposes contracts: pairs of dependent calls that change one object, and that the program
//! already keeps under a lock.
//!
//! `operations` says which calls work on which objects. `pairs` finds the pairs in each function,
//! `held` names their locks, and `spoilers` chooses the calls that would break them.

mod held;
mod operations;
mod pairs;
mod spoilers;

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use self::{
    held::Held,
    operations::{Operand, Operations},
    pairs::Place,
    spoilers::Writers,
};
use crate::{
    Facts,
    describe::locate,
    progress::Progress,
    report::{Pair, Proposal, proposals::Positions},
};

/// A pair that is locked in only one place may be under that lock by chance. One is enough for a
/// plain update under the object's own lock.
const MIN_LOCKED_PLACES: usize = 2;
/// A pair that is nearly always made without a lock does not need one.
const MAX_UNLOCKED_FOR_EACH: usize = 4;

/// Every place of one pair of functions, with the object at the same arguments.
struct Habit {
    operands: [Operand; 2],
    places: Vec<Place>,
}

impl Habit {
    fn locked(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter(|place| place.lock.is_some())
    }

    /// The arguments at which both calls have the same further value, in every locked place.
    fn key(&self) -> Option<[usize; 2]> {
        let mut keys = self.locked().next()?.keys.iter().copied();
        keys.find(|key| self.locked().all(|place| place.keys.contains(key)))
    }
}

pub(crate) fn propose(facts: &Facts, progress: &Progress) -> Vec<Proposal> {
    let graph = facts.graph;
    let Some(behaviour) = graph.program.behaviour() else { return Vec::new() };
    let operations = &Operations::new(facts, &*behaviour, progress);
    let held = &Held::new(facts);
    let mut habits = BTreeMap::new();
    for function in graph.indices() {
        progress.step("looking for sequences", function as usize, graph.functions.len());
        for (operands, place) in pairs::in_function(operations, held, function) {
            // The compiler's copies of a function share its name.
            let names = operands.map(|own| (operations.name(own.function), own.argument));
            let habit = habits.entry(names).or_insert(Habit { operands, places: Vec::new() });
            habit.places.push(place);
        }
    }
    let habits = Vec::from_iter(habits.into_values());
    let writers = Writers::new(operations, &habits);
    let mut proposals: Vec<Proposal> = (habits.iter())
        .filter(|habit| habit.locked().next().is_some())
        .filter_map(|habit| proposal(operations, held, &writers, habit))
        .collect();
    proposals.sort_by(|left, right| left.rank().cmp(&right.rank()));
    // Two calls may share two objects, and one clause for them is enough.
    let mut seen = FxHashSet::default();
    proposals.retain(|proposal| seen.insert(proposal.calls.clone()));
    proposals
}

fn proposal(
    operations: &Operations,
    held: &Held,
    writers: &Writers,
    habit: &Habit,
) -> Option<Proposal> {
    let with_key = |key: Option<[usize; 2]>| -> Option<[Positions; 2]> {
        let [first, second] =
            [0, 1].map(|call| operations.positions(habit.operands[call], key.map(|key| key[call])));
        Some([first?, second?])
    };
    let positions = with_key(habit.key()).or_else(|| with_key(None))?;
    let spoilers = writers.spoilers(habit, positions[0].key.and(habit.key()));
    if spoilers.is_empty() {
        return None;
    }
    let (mut locked, mut locks, mut unlocked) = (Vec::new(), Vec::new(), Vec::new());
    let mut own_locks = 0;
    // An inlined or unrolled copy is the same place in the source.
    let mut seen = FxHashSet::default();
    for place in &habit.places {
        let pair = Pair(place.sites.map(|site| locate(operations.facts, site)));
        match place.lock {
            _ if !seen.insert((pair.to_string(), place.lock.is_some())) => {}
            Some(lock) => {
                own_locks += usize::from(place.is_own_lock);
                locked.push(pair);
                locks.push(held.name(place.function, place.node, lock));
            }
            None => unlocked.push(pair),
        }
    }
    let shape = operations.shape(habit.operands)?;
    let [first, second] = habit.operands.map(|operand| operations.access(operand));
    let is_update = first.writes == 0 && !first.is_partial && first.reads & second.writes != 0;
    let is_locked_enough = locked.len() >= MIN_LOCKED_PLACES || is_update && own_locks > 0;
    if !is_locked_enough || unlocked.len() > MAX_UNLOCKED_FOR_EACH * locked.len() {
        return None;
    }
    Some(Proposal {
        calls: habit.operands.map(|operand| operations.name(operand.function).to_owned()),
        locked,
        unlocked,
        locks,
        own_locks,
        is_update,
        positions,
        spoilers,
        shape,
        passes_result: habit.locked().any(|place| place.passes_result),
        branches_on_result: habit.locked().any(|place| place.branches_on_result),
    })
}
