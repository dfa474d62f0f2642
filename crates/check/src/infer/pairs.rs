//! Finds the pairs of dependent calls on one object in one function.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    held::Held,
    operations::{Operand, Operations},
};
use crate::{
    graph::Call,
    locks::Lock,
    term::{Base, FunctionIndex, Site, Term},
};

/// Calls further apart than this many nodes are hardly one operation.
const MAX_DISTANCE: usize = 256;

/// Where a pair of calls is made.
pub(super) struct Place {
    pub(super) function: FunctionIndex,
    /// That of the first call.
    pub(super) node: u32,
    pub(super) sites: [Site; 2],
    /// A lock that is held from the first call to the second, unless some path holds none.
    pub(super) lock: Option<Lock>,
    /// That lock seems meant for the object.
    pub(super) is_own_lock: bool,
    /// Each pair of further arguments, one of each call, that have the same value.
    pub(super) keys: Vec<[usize; 2]>,
    pub(super) passes_result: bool,
    pub(super) branches_on_result: bool,
}

/// A later call on the object of an earlier one.
struct Follower<'a> {
    call: &'a Call,
    operand: Operand,
    lock: Option<Lock>,
}

pub(super) fn in_function(
    operations: &Operations,
    held: &Held,
    function: FunctionIndex,
) -> Vec<([Operand; 2], Place)> {
    let (mut found, mut dependences) = (Vec::new(), None);
    for (node, first) in operations.facts.graph.function(function).call_nodes() {
        for (opener, object) in operations.objects(first) {
            for Follower { call, operand, lock } in
                followers(operations, held, function, node, opener, object)
            {
                let operands = [opener, operand];
                if operations.shape(operands).is_none() {
                    continue;
                }
                let dependences = dependences.get_or_insert_with(|| {
                    let all = operations.behaviour.dependences(function).into_iter();
                    FxHashMap::from_iter(all.map(|own| ([own.earlier, own.later], own)))
                });
                let sites = [first.site, call.site];
                let Some(dependence) = dependences.get(&sites) else { continue };
                let passes_result = other_arguments(operations, operand)
                    .any(|argument| dependence.arguments.contains(argument));
                let branches_on_result = dependence.is_decided;
                if passes_result || branches_on_result {
                    let keys = keys(operations, [first, call], operands);
                    let is_own_lock = lock.is_some_and(|lock| held.belongs_with(lock, object));
                    let place = Place {
                        function,
                        node,
                        sites,
                        lock,
                        is_own_lock,
                        keys,
                        passes_result,
                        branches_on_result,
                    };
                    found.push((operands, place));
                }
            }
        }
    }
    found
}

/// The calls on `object` after the one at `start`, up to the first on each path that changes it.
fn followers<'a>(
    operations: &Operations<'a>,
    held: &Held,
    index: FunctionIndex,
    start: u32,
    opener: Operand,
    object: Term,
) -> impl Iterator<Item = Follower<'a>> + use<'a> {
    let (function, locks) = (operations.facts.graph.function(index), operations.facts.locks);
    let (mut found, mut seen) = (BTreeMap::new(), FxHashSet::default());
    let mut work = vec![(start, held.resolve(index, locks.before(index, start)))];
    while let Some((node, mut throughout)) = work.pop().filter(|_| seen.len() < MAX_DISTANCE) {
        if let Some(during) = locks.during(index, node) {
            let kept = held.resolve(index, Some(during));
            throughout.retain(|lock| kept.contains(lock));
        }
        // The next turn of a loop is another operation.
        for &next in function.nodes[node as usize].next.iter().filter(|&&next| next > node) {
            if !seen.insert((next, throughout.is_empty())) {
                continue;
            }
            let on_object = function.call_at(next).and_then(|call| {
                let mut objects = operations.objects(call);
                Some((call, objects.find(|&(_, term)| operations.are_same(term, object))?.0))
            });
            if let Some((call, operand)) = on_object {
                if operations.name(operand.function) == operations.name(opener.function) {
                    continue;
                }
                let own = throughout.iter().rfind(|&&lock| held.belongs_with(lock, object));
                let lock = own.or(throughout.last()).copied();
                let follower = found.entry(next).or_insert(Follower { call, operand, lock });
                follower.lock = follower.lock.and(lock);
                if operations.access(operand).changes {
                    continue;
                }
            }
            work.push((next, throughout.clone()));
        }
    }
    found.into_values()
}

/// The arguments that the function uses, besides the object.
fn other_arguments(operations: &Operations, object: Operand) -> impl Iterator<Item = usize> {
    let all = operations.accesses(object.function).iter().enumerate();
    all.filter(move |&(argument, access)| access.is_used && argument != object.argument)
        .map(|(argument, _)| argument)
}

fn keys(operations: &Operations, calls: [&Call; 2], objects: [Operand; 2]) -> Vec<[usize; 2]> {
    let mut keys = Vec::new();
    for first in other_arguments(operations, objects[0]) {
        let key = calls[0].arguments[first];
        // A local's address differs from thread to thread, and a constant is most often a flag.
        let is_key = !matches!(key.base, Base::Unknown | Base::Stack(_) | Base::Number)
            && !operations.facts.graph.is_constant(key)
            && operations.accesses(objects[0].function)[first].writes == 0;
        let same = other_arguments(operations, objects[1])
            .filter(|&second| is_key && calls[1].arguments[second] == key);
        keys.extend(same.map(|second| [first, second]));
    }
    keys
}
