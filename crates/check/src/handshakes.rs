//! Order without a lock: one thread signals after its sequence, and the other waits before its own.
//!
//! Semaphores, barriers and `sync` clauses count. Only the lowest common caller is looked at.

use contractmon_core::contract::{Clause, Contracts, Rule};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use crate::{
    Facts,
    frames::{Frames, Point},
    graph::{Call, Graph},
    order::postorder,
    points_to::{Likeness, PointsTo},
    role::Role,
    term::{FunctionIndex, Term},
};

/// The semaphores and channels around one sequence.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Handshakes {
    /// Waited for on every path to it.
    awaited: SmallVec<[Term; 1]>,
    /// Signalled after it, and not on the way to its end.
    signalled: SmallVec<[Term; 1]>,
}

impl Handshakes {
    pub(crate) fn around(frames: &Frames, [first, last]: [Point; 2]) -> Self {
        let index = frames.frame(first.frame).function;
        if !frames.facts.handshakers.contains(&index) {
            return Self::default();
        }
        let function = frames.facts.graph.function(index);
        let reaches = |from: u32, to: u32, avoided: Option<u32>| {
            let onward = |node: u32| {
                let next = function.nodes[node as usize].next.iter().copied();
                next.filter(move |&next| next > node && Some(node) != avoided)
            };
            postorder(function.nodes.len(), [from], onward).contains(&to)
        };
        let (mut found, mut too_early) = (Self::default(), Vec::new());
        for (node, call) in function.call_nodes() {
            let [signal, wait] = channels(frames.facts, call)
                .map(|channel| channel.map(|term| frames.restate(first.frame, term)));
            found.awaited.extend(wait.filter(|_| !reaches(0, first.node, Some(node))));
            if let Some(signal) = signal {
                if reaches(last.node, node, None) {
                    found.signalled.push(signal);
                } else if reaches(first.node, node, None) && reaches(node, last.node, None) {
                    too_early.push(signal);
                }
            }
        }
        found.signalled.retain(|signal| !too_early.contains(signal));
        found
    }

    /// Whether one of the two sequences may be over before the other can start.
    pub(crate) fn orders(&self, other: &Self, facts: &Facts) -> bool {
        [(self, other), (other, self)].iter().any(|(earlier, later)| {
            let is_awaited = |&signal: &Term| {
                let compare = |&wait| facts.points_to.compare_across_threads(signal, wait);
                later.awaited.iter().map(compare).any(|likeness| likeness != Likeness::Differ)
            };
            earlier.signalled.iter().any(is_awaited)
        })
    }
}

/// The functions that call a semaphore, a barrier or a function of a `sync` clause.
pub(crate) fn handshakers(
    graph: &Graph,
    contracts: &Contracts,
    points_to: &PointsTo,
) -> FxHashSet<FunctionIndex> {
    let syncs = contracts.clauses.iter().filter(|clause| matches!(clause.rule, Rule::Sync { .. }));
    let named = graph.names.functions(&Vec::from_iter(syncs.flat_map(Clause::calls)));
    let by_role =
        graph.indices().filter(|&own| matches!(graph.function(own).role, Role::Handshake { .. }));
    let calls = by_role.chain(named).flat_map(|callee| &points_to.callers[callee as usize]);
    calls.map(|caller| caller.function).collect()
}

/// What the call signals, and what it waits for.
fn channels(facts: &Facts, call: &Call) -> [Option<Term>; 2] {
    let Some(callee) = call.only_callee() else { return [None; 2] };
    let function = facts.graph.function(callee);
    if let Role::Handshake { signals, waits } = function.role {
        return [signals, waits].map(|does| does.then_some(call.arguments[0]));
    }
    let mut found = [None; 2];
    for clause in facts.contracts.clauses.iter().filter(|_| function.is_named) {
        let Rule::Sync { senders, receivers, key } = &clause.rule else { continue };
        for (channel, patterns) in found.iter_mut().zip([senders, receivers]) {
            if let Some(pattern) = patterns
                .iter()
                .find(|pattern| facts.names.admits(facts.graph, call, callee, pattern))
            {
                let variable = key.trailing_zeros() as usize;
                *channel = Some(facts.names.value_of(facts.graph, call, callee, pattern, variable));
            }
        }
    }
    found
}
