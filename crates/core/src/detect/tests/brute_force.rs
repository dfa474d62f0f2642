//! The definition of a violation, as plainly as it can be written. It shares nothing with the
//! detector, and tries every value, stretch and pair.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Evidence, Pairs, brute_force_rules,
    described::Described,
    generate::{Atom, Case, FUNCTIONS, Pattern, Term, UNUSED_VALUE},
    lives::Lives,
    scopes::is_within,
};
use crate::{
    trace::{Op, Tid},
    value::Value,
};

#[derive(Clone)]
pub(super) struct Call {
    pub(super) tid: Tid,
    pub(super) function: u32,
    pub(super) values: [Value; 3],
    pub(super) entry: usize,
    pub(super) exit: usize,
}

impl Call {
    pub(super) fn encloses(&self, tid: Tid, place: usize) -> bool {
        self.tid == tid && self.entry < place && place < self.exit
    }
}

pub(super) fn violations(case: &Case) -> Pairs {
    violations_with(case, true)
}

/// Without `predict`, happens-before does not show which thread handed a value to which.
pub(super) fn violations_with(case: &Case, predict: bool) -> Pairs {
    let described = Described::new(case);
    let before = happens_before(&case.trace, &described.edges);
    let lives = Lives::new(case, &described, predict.then_some(&before));
    let mut pairs = atomicity(case, &described, &lives, &before);
    if let Some(rules) = &case.rules {
        pairs.extend(brute_force_rules::serial(rules, &described, &before));
        pairs.extend(brute_force_rules::guarded(rules, &described));
        pairs.extend(brute_force_rules::invariant(case, rules, &described));
    }
    pairs
}

fn atomicity(case: &Case, described: &Described, lives: &Lives, before: &[Vec<bool>]) -> Pairs {
    let calls = counted_calls(case, described);
    let mut pairs = Pairs::new();
    let narrowing = case.target.atoms()[0].narrowing;
    let has_scopes = case.has_scopes();
    let choices = UNUSED_VALUE + 1;
    for values in (0..choices.pow(3))
        .map(|all| [all % choices, all / choices % choices, all / choices / choices])
    {
        let [mut targets, mut spoilers] =
            [&case.target, &case.spoiler].map(|pattern| instances(pattern, &calls, values));
        targets.retain(|target| lives.allows_target(target));
        targets.retain(|target| !has_scopes || is_within(target, &described.calls));
        spoilers.retain(|spoiler| lives.allows_spoiler(spoiler));
        for target in &targets {
            for spoiler in &spoilers {
                let is_bound =
                    |own| target.bound.contains_key(&own) || spoiler.bound.contains_key(&own);
                let bound = [0, 1, 2].map(|own| is_bound(own).then_some(values[own]));
                if target.first.tid == spoiler.first.tid || !narrowing.allows(bound) {
                    continue;
                }
                let places @ [start, end, spoiler_start, spoiler_end] =
                    [target.first.entry, target.last.exit, spoiler.first.entry, spoiler.last.exit];
                let violates = |less: &dyn Fn(usize, usize) -> bool| {
                    !less(spoiler_start, start) && !less(end, spoiler_end)
                };
                let evidence = if violates(&|a, b| a < b) && !target.is_born_after(spoiler) {
                    Evidence::Observed
                } else if violates(&|a, b| before[b][a]) {
                    Evidence::Predicted
                } else {
                    continue;
                };
                if pairs.get(&(0, places)) < Some(&evidence) && lives.joins(target, spoiler) {
                    pairs.insert((0, places), evidence);
                }
            }
        }
    }
    pairs
}

/// `[b][a]` is whether event `a` happens before event `b`.
fn happens_before(trace: &[(Tid, Op)], edges: &[(usize, usize)]) -> Vec<Vec<bool>> {
    let edges: BTreeSet<_> = edges.iter().copied().collect();
    let mut before: Vec<Vec<bool>> = Vec::new();
    for (later, (later_tid, later_op)) in trace.iter().enumerate() {
        let mut row = vec![false; trace.len()];
        for (earlier, (tid, op)) in trace[..later].iter().enumerate().rev() {
            let is_edge = tid == later_tid
                || match (op, later_op) {
                    (Op::Fork { child }, _) if child == later_tid => true,
                    (Op::Fork { child }, Op::Join { child: joined }) if child == joined => true,
                    (_, Op::Join { child }) if child == tid => true,
                    _ => edges.contains(&(earlier, later)),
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

/// In the order of their exits.
pub(super) fn all_calls(trace: &[(Tid, Op)]) -> Vec<Call> {
    let mut open: BTreeMap<Tid, Vec<_>> = BTreeMap::new();
    let mut calls = Vec::new();
    for (place, (tid, op)) in trace.iter().enumerate() {
        let open = open.entry(*tid).or_default();
        match op {
            Op::Enter { arguments, .. } => open.push((place, arguments)),
            Op::Exit { callee, result } => {
                let (entry, arguments) = open.pop().unwrap();
                let values = [arguments[0].clone(), arguments[1].clone(), result.clone()];
                calls.push(Call { tid: *tid, function: *callee, values, entry, exit: place });
            }
            _ => {}
        }
    }
    calls
}

/// The calls of `named` functions that are not inside another such call.
pub(super) fn outermost<'a>(calls: &'a [Call], named: &[u32]) -> Vec<&'a Call> {
    let named = calls.iter().filter(|call| named.contains(&call.function));
    let is_outermost =
        |call: &&Call| !named.clone().any(|outer| outer.encloses(call.tid, call.entry));
    named.clone().filter(is_outermost).collect()
}

/// Stretches of one thread's calls. A call inside a library's counts for nothing, and ends one.
fn counted_calls<'a>(case: &Case, described: &'a Described) -> Vec<Vec<&'a Call>> {
    let atoms = [case.target.atoms(), case.spoiler.atoms()].concat();
    let named: Vec<u32> = (0..FUNCTIONS.len() as u32)
        .filter(|&own| atoms.iter().any(|atom| atom.names(own)))
        .collect();
    let mut calls = outermost(&described.calls, &named);
    calls.sort_by_key(|call| call.tid);
    let threads = calls.chunk_by(|one, next| one.tid == next.tid);
    threads.flat_map(|own| own.split(|call| described.is_in_library(call))).map(Vec::from).collect()
}

pub(super) fn fits(atom: &Atom, call: &Call, values: [u64; 3]) -> bool {
    atom.names(call.function)
        && atom.terms.iter().zip(&call.values).all(|(term, value)| match *term {
            Term::Any | Term::Tested(_) => true,
            Term::Variable(variable) => *value == Value::Int(values[variable]),
            Term::Literal(literal) => *value == Value::Int(literal),
        })
        && atom.admits(call)
}

/// The variables that some calls bind. One that was first bound by a result has that call's exit.
pub(super) type Bound = BTreeMap<usize, Option<usize>>;

/// A place in a slice, and the variables that the calls before it have bound.
type Progress = (usize, Bound);

/// An instance of a target or a spoiler.
pub(super) struct Instance<'a> {
    pub(super) first: &'a Call,
    pub(super) last: &'a Call,
    pub(super) bound: Bound,
    pub(super) values: [u64; 3],
}

fn instances<'a>(
    pattern: &Pattern,
    stretches: &[Vec<&'a Call>],
    values: [u64; 3],
) -> Vec<Instance<'a>> {
    let atoms = pattern.atoms();
    let mut found = Vec::new();
    for calls in stretches {
        let mut slice = calls.clone();
        slice.retain(|call| atoms.iter().any(|atom| fits(atom, call, values)));
        for (from, first) in slice.iter().enumerate() {
            let ends = ends(pattern, &slice, &(from, Bound::new()), values).into_iter();
            found.extend(ends.map(|(end, bound)| Instance {
                first,
                last: slice[end - 1],
                bound,
                values,
            }));
        }
    }
    found
}

/// Every `end` such that `slice[from..end]` matches.
fn ends(
    pattern: &Pattern,
    slice: &[&Call],
    from: &Progress,
    values: [u64; 3],
) -> BTreeSet<Progress> {
    let after = |pattern, starts: &BTreeSet<Progress>| -> BTreeSet<Progress> {
        starts.iter().flat_map(|start| ends(pattern, slice, start, values)).collect()
    };
    match pattern {
        Pattern::Call(atom) => {
            let Some(call) = slice.get(from.0).filter(|call| fits(atom, call, values)) else {
                return BTreeSet::new();
            };
            let mut bound = from.1.clone();
            for variable in atom.variables() {
                let birth = (atom.returned() == Some(variable)).then_some(call.exit);
                bound.entry(variable).or_insert(birth);
            }
            [(from.0 + 1, bound)].into()
        }
        Pattern::Then(first, second) => after(second, &ends(first, slice, from, values)),
        Pattern::Or(first, second) => {
            &ends(first, slice, from, values) | &ends(second, slice, from, values)
        }
        Pattern::Repeat(inner, operator) => {
            let mut reached = ends(inner, slice, from, values);
            while *operator != '?' && !after(inner, &reached).is_subset(&reached) {
                reached.extend(after(inner, &reached));
            }
            reached.extend((*operator != '+').then(|| from.clone()));
            reached
        }
    }
}
