//! The definition of `within`, and cases that have it.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{
    Options, assert_nothing_invented,
    brute_force::{self, Call, Instance},
    cases, detect,
    generate::Case,
    whole,
};
use crate::{
    trace::{Op, Tid},
    value::Value,
};

/// An index into `FUNCTIONS`.
const SERVE: u32 = 8;

/// Whether one call of the scope function holds all of the target.
pub(super) fn is_within(target: &Instance, calls: &[Call]) -> bool {
    let (tid, mut scopes) = (target.first.tid, calls.iter().filter(|call| call.function == SERVE));
    scopes.any(|scope| scope.encloses(tid, target.first.entry) && target.last.exit < scope.exit)
}

impl Case {
    /// The clause has `within` if the trace calls the scope function.
    pub(super) fn has_scopes(&self) -> bool {
        self.trace.iter().any(|(_, op)| matches!(op, Op::Enter { callee: SERVE, .. }))
    }

    /// Adds calls of the scope function around, between and inside the others, and inside itself.
    pub(super) fn with_scopes(mut self, random: &mut Rng) -> Self {
        let mut open: BTreeMap<Tid, Vec<u32>> = BTreeMap::new();
        let exit = || Op::Exit { callee: SERVE, result: Value::Int(0) };
        let rarity = random.u8(4..24);
        for (tid, op) in std::mem::take(&mut self.trace) {
            let stack = open.entry(tid).or_default();
            if random.u8(..rarity) == 0 && stack.pop_if(|top| *top == SERVE).is_some() {
                self.trace.push((tid, exit()));
            }
            if random.u8(..if stack.is_empty() { 2 } else { 2 * rarity }) == 0 {
                let arguments = [Value::Int(0), Value::Int(0)].into_iter().collect();
                self.trace.push((tid, Op::Enter { callee: SERVE, arguments, site: None }));
                stack.push(SERVE);
            }
            let owner = if let Op::Join { child } = op { child } else { tid };
            let stack = open.entry(owner).or_default();
            match op {
                Op::Enter { callee, .. } => stack.push(callee),
                Op::Exit { .. } | Op::Join { .. } => {
                    while stack.pop() == Some(SERVE) {
                        self.trace.push((owner, exit()));
                    }
                }
                _ => {}
            }
            self.trace.push((tid, op));
        }
        for (tid, stack) in open {
            self.trace.extend(stack.iter().map(|_| (tid, exit())));
        }
        self
    }
}

#[test]
fn within_follows_its_definition() {
    let (mut violated, mut parted) = (0, 0);
    let cases = cases() / 8;
    for seed in 0..cases {
        let random = &mut Rng::with_seed(seed);
        let plain = Case::random(random);
        let was_violated = !detect(&plain, &whole(&plain), Options::default()).0.is_empty();
        let case = plain.with_scopes(random);
        let truth = brute_force::violations(&case);
        let (found, _) = detect(&case, &whole(&case), Options::default());
        assert_nothing_invented(seed, &case, &found, &truth);
        let is_whole = match case.is_exact() {
            true => found.values().max() == truth.values().max(),
            false => found.is_empty() == truth.is_empty(),
        };
        assert!(is_whole, "seed {seed} missed one of {truth:?}\n{case}");
        violated += u64::from(!truth.is_empty());
        parted += u64::from(was_violated && truth.is_empty());
    }
    assert!(violated > cases / 10 && parted > cases / 100, "{violated} violated, {parted} parted");
}
