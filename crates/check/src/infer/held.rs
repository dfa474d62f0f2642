//! The locks that are held at a call, its function's callers' among them, and what to call them.

use std::collections::BTreeSet;

use contractmon_core::contract::short_name;
use rustc_hash::FxHashSet;

use crate::{
    Facts, describe,
    locks::{Holding, Lock, LockSet},
    term::{Base, FunctionIndex, Term},
};

const MAX_NAMES: usize = 3;

/// Stands for whichever lock the callers hold. No term of a program has this offset on this base.
const CALLERS: Term = Term { base: Base::Unknown, offset: 1 };

pub(super) struct Held<'a> {
    facts: &'a Facts<'a>,
    /// For each function, whether all of its callers hold a lock when they call it.
    is_always_locked: Vec<bool>,
}

impl<'a> Held<'a> {
    pub(super) fn new(facts: &'a Facts<'a>) -> Self {
        let Facts { graph, points_to, locks, .. } = *facts;
        let mut is_always_locked = vec![true; graph.functions.len()];
        let mut work: Vec<FunctionIndex> = (graph.indices())
            .filter(|&own| points_to.has_unseen_callers(own) || points_to.is_thread_entry(own))
            .collect();
        while let Some(index) = work.pop() {
            if std::mem::replace(&mut is_always_locked[index as usize], false) {
                for (node, call) in graph.function(index).call_nodes() {
                    if locks.resolve(locks.before(index, node), &[], |term| term).is_empty() {
                        work.extend(&call.callees);
                    }
                }
            }
        }
        Self { facts, is_always_locked }
    }

    /// The innermost lock comes last.
    pub(super) fn resolve(&self, function: FunctionIndex, holding: Option<&Holding>) -> LockSet {
        let callers = [Lock { address: CALLERS, ..Lock::default() }];
        let callers = if self.is_always_locked[function as usize] { &callers[..] } else { &[] };
        self.facts.locks.resolve(holding, callers, |term| term)
    }

    /// Whether the lock seems meant for the object: both are reached from one pointer, or both
    /// from globals.
    pub(super) fn belongs_with(&self, lock: Lock, object: Term) -> bool {
        let [lock, object] = [lock.address, object].map(|term| self.facts.graph.loads.root(term));
        lock == object || lock == Base::NamedLock && object == Base::Global
    }

    /// Such as `lock table+8`, or `its callers' lock outer`, for a lock that is held at `node`.
    pub(super) fn name(&self, function: FunctionIndex, node: u32, lock: Lock) -> String {
        if lock.address != CALLERS {
            let name = self.spell(function, node, lock);
            return name.map_or("a lock".to_owned(), |name| format!("lock {name}"));
        }
        let names = Vec::from_iter(self.of_callers(function).into_iter().take(MAX_NAMES));
        format!("its callers' lock {}", names.join(" or ")).trim_end().to_owned()
    }

    /// A lock whose address was not traced goes by the call that took it.
    fn spell(&self, index: FunctionIndex, node: u32, lock: Lock) -> Option<String> {
        let Facts { graph, locks, .. } = *self.facts;
        let by_address = describe::value(self.facts, lock.address);
        if !by_address.contains('?') {
            return Some(by_address);
        }
        let mut earlier = (0..node).rev().filter_map(|at| graph.function(index).call_at(at));
        let call = earlier.find(|call| locks.acquires(call, lock))?;
        let taker = short_name(&graph.name(call.only_callee()?));
        Some(format!("taken by {taker} at {}", describe::locate(self.facts, call.site)))
    }

    /// The innermost lock of each of the nearest callers that take one.
    fn of_callers(&self, function: FunctionIndex) -> BTreeSet<String> {
        let Facts { graph, points_to, locks, .. } = *self.facts;
        let (mut names, mut seen, mut work) =
            (BTreeSet::new(), FxHashSet::default(), vec![function]);
        while let Some(callee) = work.pop() {
            for caller in &points_to.callers[callee as usize] {
                let mut calls = graph.function(caller.function).call_nodes();
                let Some((node, _)) = calls.find(|(_, call)| call.site == caller.call.site) else {
                    continue;
                };
                match locks.resolve(locks.before(caller.function, node), &[], |term| term).last() {
                    Some(&lock) => names.extend(self.spell(caller.function, node, lock)),
                    None if seen.insert(caller.function) => work.push(caller.function),
                    None => {}
                }
            }
        }
        names
    }
}
