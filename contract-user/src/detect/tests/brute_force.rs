//! The definition of a violation, as plainly as it can be written. It shares nothing with the
//! detector, and tries every value, stretch and pair.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Evidence, Pairs,
    generate::{Atom, Case, Pattern, Term, UNUSED_VALUE},
};
use crate::{
    trace::{Op, Tid},
    value::Value,
};

struct Call {
    function: u32,
    values: [Value; 3],
    entry: usize,
    exit: usize,
}

pub(super) fn violations(case: &Case) -> Pairs {
    let before = happens_before(&case.trace);
    let calls = counted_calls(case);
    let mut pairs = Pairs::new();
    let choices = UNUSED_VALUE + 1;
    for values in (0..choices.pow(3))
        .map(|all| [all % choices, all / choices % choices, all / choices / choices])
    {
        let spoilers = instances(&case.spoiler, &calls, values);
        for (target_thread, start, end) in instances(&case.target, &calls, values) {
            for &(spoiler_thread, spoiler_start, spoiler_end) in &spoilers {
                let violates = |less: &dyn Fn(usize, usize) -> bool| {
                    target_thread != spoiler_thread
                        && !less(spoiler_start, start)
                        && !less(end, spoiler_end)
                };
                let pair = [start, end, spoiler_start, spoiler_end];
                if violates(&|a, b| a < b) {
                    pairs.insert(pair, Evidence::Observed);
                } else if violates(&|a, b| before[b][a]) {
                    pairs.insert(pair, Evidence::Predicted);
                }
            }
        }
    }
    pairs
}

/// `[b][a]` is whether event `a` happens before event `b`.
fn happens_before(trace: &[(Tid, Op)]) -> Vec<Vec<bool>> {
    let mut before: Vec<Vec<bool>> = Vec::new();
    for (later, (later_tid, later_op)) in trace.iter().enumerate() {
        let mut row = vec![false; trace.len()];
        for (earlier, (tid, op)) in trace[..later].iter().enumerate().rev() {
            let is_edge = tid == later_tid
                || match (op, later_op) {
                    (Op::Fork { child }, _) if child == later_tid => true,
                    (Op::Fork { child }, Op::Join { child: joined }) if child == joined => true,
                    (_, Op::Join { child }) => child == tid,
                    (
                        Op::Release { lock, shared },
                        Op::Acquire { lock: same, shared: also, .. },
                    ) => lock == same && !(*shared && *also),
                    (Op::Signal { key }, Op::Wait { key: same }) => key == same,
                    _ => false,
                };
            if is_edge && !row[earlier] {
                row[earlier] = true;
                row.iter_mut().zip(&before[earlier]).for_each(|(own, inherited)| *own |= inherited);
            }
        }
        before.push(row);
    }
    before
}

/// Each thread's calls of named functions that are not inside another such call.
fn counted_calls(case: &Case) -> BTreeMap<Tid, Vec<Call>> {
    let named: Vec<u32> = [case.target.atoms(), case.spoiler.atoms()]
        .concat()
        .iter()
        .map(|atom| atom.function)
        .collect();
    let mut open: BTreeMap<Tid, Vec<_>> = BTreeMap::new();
    let mut calls: BTreeMap<Tid, Vec<Call>> = BTreeMap::new();
    for (place, (tid, op)) in case.trace.iter().enumerate() {
        let open = open.entry(*tid).or_default();
        match op {
            Op::Enter { callee, arguments, .. } if named.contains(callee) => {
                open.push((place, arguments))
            }
            Op::Exit { callee, result } if named.contains(callee) => {
                let (entry, arguments) = open.pop().unwrap();
                if open.is_empty() {
                    let values = [arguments[0].clone(), arguments[1].clone(), result.clone()];
                    calls.entry(*tid).or_default().push(Call {
                        function: *callee,
                        values,
                        entry,
                        exit: place,
                    });
                }
            }
            _ => {}
        }
    }
    calls
}

fn fits(atom: &Atom, call: &Call, values: [u64; 3]) -> bool {
    atom.function == call.function
        && atom.terms.iter().zip(&call.values).all(|(term, value)| match *term {
            Term::Any => true,
            Term::Variable(variable) => *value == Value::Int(values[variable]),
            Term::Literal(literal) => *value == Value::Int(literal),
        })
}

fn instances(
    pattern: &Pattern,
    calls: &BTreeMap<Tid, Vec<Call>>,
    values: [u64; 3],
) -> Vec<(Tid, usize, usize)> {
    let atoms = pattern.atoms();
    let mut found = Vec::new();
    for (tid, calls) in calls {
        let slice: Vec<&Call> =
            calls.iter().filter(|call| atoms.iter().any(|atom| fits(atom, call, values))).collect();
        for from in 0..slice.len() {
            found.extend(
                ends(pattern, &slice, from, values)
                    .into_iter()
                    .map(|end| (*tid, slice[from].entry, slice[end - 1].exit)),
            );
        }
    }
    found
}

/// Every `end` such that `slice[from..end]` matches.
fn ends(pattern: &Pattern, slice: &[&Call], from: usize, values: [u64; 3]) -> BTreeSet<usize> {
    let after = |pattern, starts: &BTreeSet<usize>| -> BTreeSet<usize> {
        starts.iter().flat_map(|&start| ends(pattern, slice, start, values)).collect()
    };
    match pattern {
        Pattern::Call(atom) => slice
            .get(from)
            .filter(|call| fits(atom, call, values))
            .map(|_| from + 1)
            .into_iter()
            .collect(),
        Pattern::Then(first, second) => after(second, &ends(first, slice, from, values)),
        Pattern::Or(first, second) => {
            &ends(first, slice, from, values) | &ends(second, slice, from, values)
        }
        Pattern::Repeat(inner, operator) => {
            let mut reached = ends(inner, slice, from, values);
            while *operator != '?' && !after(inner, &reached).is_subset(&reached) {
                reached.extend(after(inner, &reached));
            }
            reached.extend((*operator != '+').then_some(from));
            reached
        }
    }
}
