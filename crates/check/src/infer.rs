//! Proposes contracts: pairs of calls on one object that the program already keeps under a lock.

use std::collections::BTreeMap;

use contractmon_core::contract::short_name;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::report::{Pair, Proposal};
use crate::{
    Facts,
    describe::locate,
    graph::Call,
    locks::{Holding, Lock, LockSet},
    points_to::Likeness,
    progress::Progress,
    role::Role,
    term::{Base, FunctionIndex, Site},
};

/// A pair that is locked in only one place may be under that lock by chance.
const MIN_LOCKED_PLACES: usize = 2;
/// Calls further apart than this many nodes are hardly one operation.
const MAX_DISTANCE: usize = 256;

/// For each place of a pair, whether every path through it holds a lock.
type Places = BTreeMap<[Site; 2], bool>;

pub(crate) fn propose(facts: &Facts, progress: &Progress) -> Vec<Proposal> {
    let graph = facts.graph;
    let names: Vec<Option<String>> =
        graph.indices().map(|index| operation_name(facts, index)).collect();
    let always_locked = always_locked(facts);
    let mut pairs: FxHashMap<[&str; 2], Places> = FxHashMap::default();
    for index in graph.indices() {
        progress.step("looking for sequences", index as usize, graph.functions.len());
        let callers_locks = LockSet::from_iter(always_locked[index as usize].then(Lock::default));
        let finder = Finder { facts, names: &names, function: index, callers_locks };
        finder.add_pairs(&mut pairs);
    }
    let mut proposals: Vec<Proposal> = (pairs.into_iter())
        .filter(|(_, places)| {
            places.values().filter(|&&is_locked| is_locked).count() >= MIN_LOCKED_PLACES
        })
        .map(|(calls, places)| {
            let [locked, unlocked] = [true, false].map(|wanted| {
                let sites = places.iter().filter(|(_, is_locked)| **is_locked == wanted);
                let pairs = sites.map(|(sites, _)| Pair(sites.map(|site| locate(facts, site))));
                // An inlined or unrolled copy is the same place in the source.
                let mut seen = FxHashSet::default();
                pairs.filter(|pair| seen.insert(pair.to_string())).collect::<Vec<_>>()
            });
            Proposal { calls: calls.map(str::to_owned), locked, unlocked }
        })
        .filter(|proposal| proposal.locked.len() >= MIN_LOCKED_PLACES)
        .collect();
    proposals.sort_by(|left, right| left.rank().cmp(&right.rank()));
    proposals
}

/// The name that a contract would use, if the function can be an operation on an object.
fn operation_name(facts: &Facts, index: FunctionIndex) -> Option<String> {
    let function = facts.graph.function(index);
    if function.role != Role::Plain
        || facts.locks.changes_locks(index)
        || !facts.graph.program.is_operation(index)
    {
        return None;
    }
    Some(short_name(&facts.graph.name(index))).filter(|name| Proposal::can_spell(name))
}

/// For each function, whether all of its callers hold a lock when they call it.
fn always_locked(facts: &Facts) -> Vec<bool> {
    let Facts { graph, points_to, locks, .. } = *facts;
    let mut is_locked = vec![true; graph.functions.len()];
    let mut work: Vec<FunctionIndex> = (graph.indices())
        .filter(|&index| points_to.has_unseen_callers(index) || points_to.is_thread_entry(index))
        .collect();
    while let Some(index) = work.pop() {
        if std::mem::replace(&mut is_locked[index as usize], false) {
            for (node, call) in graph.function(index).call_nodes() {
                if locks.resolve(locks.before(index, node), &[], |term| term).is_empty() {
                    work.extend(&call.callees);
                }
            }
        }
    }
    is_locked
}

struct Finder<'a> {
    facts: &'a Facts<'a>,
    names: &'a [Option<String>],
    function: FunctionIndex,
    callers_locks: LockSet,
}

impl<'a> Finder<'a> {
    fn name(&self, call: &Call) -> Option<&'a str> {
        self.names[call.only_callee()? as usize].as_deref()
    }

    fn held(&self, holding: Option<&Holding>) -> LockSet {
        self.facts.locks.resolve(holding, &self.callers_locks, |term| term)
    }

    fn add_pairs(&self, pairs: &mut FxHashMap<[&'a str; 2], Places>) {
        let Facts { graph, points_to, locks, .. } = *self.facts;
        let function = graph.function(self.function);
        for (start, first) in function.call_nodes() {
            let object = first.arguments[0];
            let is_object = !matches!(object.base, Base::Unknown | Base::Number | Base::Stack(_))
                && !graph.is_constant(object);
            let Some(opener) = self.name(first).filter(|_| is_object) else { continue };
            let mut seen = FxHashSet::default();
            let mut work = vec![(start, self.held(locks.before(self.function, start)))];
            while let Some((node, mut held)) = work.pop().filter(|_| seen.len() < MAX_DISTANCE) {
                if let Some(during) = locks.during(self.function, node) {
                    let kept = self.held(Some(during));
                    held.retain(|lock| kept.contains(lock));
                }
                // The next turn of a loop is another operation.
                for &next in function.nodes[node as usize].next.iter().filter(|&&next| next > node)
                {
                    let on_object = function.call_at(next).and_then(|call| {
                        let name = self.name(call)?;
                        (points_to.compare(call.arguments[0], object) == Likeness::Same)
                            .then_some((name, call.site))
                    });
                    match on_object {
                        Some((closer, _)) if closer == opener => {}
                        Some((closer, site)) => {
                            let places = pairs.entry([opener, closer]).or_default();
                            *places.entry([first.site, site]).or_insert(true) &= !held.is_empty();
                        }
                        None if seen.insert((next, held.is_empty())) => {
                            work.push((next, held.clone()))
                        }
                        None => {}
                    }
                }
            }
        }
    }
}
