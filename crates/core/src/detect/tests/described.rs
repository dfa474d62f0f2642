//! The definitions of `sync`, `lock` and `drop`: what they make of a trace, worked out from all of it.

use super::{
    brute_force::{Call, all_calls, fits},
    generate::{Atom, Case, Term, UNUSED_VALUE},
    generate_rules::{FREE, GIVE, TAKE, TAKE_SHARED},
};
use crate::{
    trace::{Op, Tid},
    value::Value,
};

/// A lock that a thread held between two places.
pub(super) struct Hold {
    pub(super) tid: Tid,
    pub(super) lock: Value,
    pub(super) shared: bool,
    pub(super) from: usize,
    pub(super) to: usize,
}

pub(super) struct Described {
    pub(super) calls: Vec<Call>,
    pub(super) holds: Vec<Hold>,
    /// The calls that a `sync` or `lock` clause stands for.
    synchronising: Vec<Call>,
    /// Pairs of places, beyond program order, fork and join.
    pub(super) edges: Vec<(usize, usize)>,
}

/// The values of `X` under which the call fits.
pub(super) fn objects(atom: &Atom, call: &Call) -> Vec<u64> {
    (0..UNUSED_VALUE).filter(|&object| fits(atom, call, [object; 3])).collect()
}

fn objects_on_entry(atom: &Atom, call: &Call) -> Vec<u64> {
    objects(&Atom { terms: [atom.terms[0], atom.terms[1], Term::Any], ..*atom }, call)
}

impl Described {
    pub(super) fn new(case: &Case) -> Self {
        let calls = all_calls(&case.trace);
        let synchronises = |call: &&Call| {
            let handoffs = case.rules.iter().flat_map(|rules| [&rules.sender, &rules.receiver]);
            [TAKE, TAKE_SHARED, GIVE].contains(&call.function)
                || handoffs.into_iter().any(|atom| !objects_on_entry(atom, call).is_empty())
        };
        let synchronising = calls.iter().filter(synchronises).cloned().collect();
        let holds = holds(&case.trace, &calls);
        let mut described = Self { calls, holds, synchronising, edges: Vec::new() };
        described.edges =
            [described.lock_edges(), described.signal_edges(case), described.sync_edges(case)]
                .concat();
        described
    }

    /// The outermost synchronising call that the place is strictly inside.
    fn enclosing(&self, tid: Tid, place: usize) -> Option<&Call> {
        self.synchronising
            .iter()
            .filter(|call| call.encloses(tid, place))
            .min_by_key(|call| call.entry)
    }

    pub(super) fn is_in_library(&self, call: &Call) -> bool {
        self.enclosing(call.tid, call.entry).is_some()
    }

    pub(super) fn is_dropped(&self, object: &Value, from: usize, to: usize) -> bool {
        let mut drops = self.calls.iter().filter(|call| call.function == FREE);
        drops.any(|call| call.values[0] == *object && (from..=to).contains(&call.entry))
    }

    fn lock_edges(&self) -> Vec<(usize, usize)> {
        // A lock taken inside a described call counts from that call's end, if it is still held.
        let sections: Vec<(&Hold, usize)> = self
            .holds
            .iter()
            .map(|hold| {
                (hold, self.enclosing(hold.tid, hold.from).map_or(hold.from, |call| call.exit))
            })
            .filter(|(hold, from)| *from < hold.to)
            .collect();
        let mut edges = Vec::new();
        for (earlier, _) in &sections {
            for (later, from) in &sections {
                if earlier.lock == later.lock && !(earlier.shared && later.shared) {
                    edges.push((earlier.to, *from));
                }
            }
        }
        edges
    }

    fn signal_edges(&self, case: &Case) -> Vec<(usize, usize)> {
        let events = case.trace.iter().enumerate();
        let outside = events.filter(|(place, (tid, _))| self.enclosing(*tid, *place).is_none());
        let mut edges = Vec::new();
        for (earlier, (_, signal)) in outside.clone() {
            let Op::Signal { key } = signal else { continue };
            let waits = outside.clone().filter(|(_, (_, op))| *op == Op::Wait { key: key.clone() });
            edges.extend(waits.map(|(later, _)| (earlier, later)));
        }
        edges
    }

    fn sync_edges(&self, case: &Case) -> Vec<(usize, usize)> {
        let Some(rules) = &case.rules else { return Vec::new() };
        let outside = self.calls.iter().filter(|call| !self.is_in_library(call));
        let mut edges = Vec::new();
        for receiver in outside.clone() {
            for object in objects(&rules.receiver, receiver) {
                let sent = |sender: &&Call| match sender.exit < receiver.exit {
                    true => objects(&rules.sender, sender).contains(&object),
                    false => objects_on_entry(&rules.sender, sender).contains(&object),
                };
                edges.extend(
                    outside.clone().filter(sent).map(|sender| (sender.entry, receiver.exit)),
                );
            }
        }
        edges
    }
}

fn holds(trace: &[(Tid, Op)], calls: &[Call]) -> Vec<Hold> {
    const STILL_HELD: usize = usize::MAX;
    let mut holds: Vec<Hold> = Vec::new();
    for (place, (tid, op)) in trace.iter().enumerate() {
        let (taken, given) = match op {
            Op::Acquire { lock, shared, .. } => (Some((lock, *shared)), None),
            Op::Release { lock, .. } => (None, Some(lock)),
            Op::Enter { callee: GIVE, arguments, .. } => (None, Some(&arguments[0])),
            Op::Exit { callee: callee @ (TAKE | TAKE_SHARED), result: Value::Int(0) } => {
                let call = calls.iter().find(|call| call.exit == place).unwrap();
                (Some((&call.values[0], *callee == TAKE_SHARED)), None)
            }
            _ => (None, None),
        };
        if let Some((lock, shared)) = taken {
            holds.push(Hold { tid: *tid, lock: lock.clone(), shared, from: place, to: STILL_HELD });
        }
        let is_given = |hold: &&mut Hold| {
            hold.tid == *tid && Some(&hold.lock) == given && hold.to == STILL_HELD
        };
        if let Some(hold) = holds.iter_mut().rfind(is_given) {
            hold.to = place;
        }
    }
    holds
}
