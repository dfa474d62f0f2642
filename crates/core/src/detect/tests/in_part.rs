//! What the budget leaves out never adds a finding: whole functions, the locks, or some call sites.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{
    assert_nothing_invented, brute_force, cases, detect, either_case,
    generate::{Case, FUNCTIONS},
};
use crate::{
    budget::between::{Code, Effect, Paths, Step},
    contract::{CallPattern, Clause, Contracts},
    detect::Options,
    trace::{CalleeId, Event, Op, Tid, Watching},
    value::Value,
};

/// Turns a whole trace into what a source gives that sees only some of it, as the probes' translator does.
#[derive(Default)]
struct Source {
    watching: Watching,
    threads: BTreeMap<Tid, Vec<OpenCall>>,
    events: Vec<(usize, Event)>,
}

struct OpenCall {
    callee: CalleeId,
    /// The trace has it open.
    is_told: bool,
    /// Its entry was seen, and so will its exit be.
    counts: bool,
}

impl Source {
    fn new() -> Self {
        Self { watching: Watching { locks: true, ..Watching::default() }, ..Self::default() }
    }

    fn watch(&mut self, watching: Watching) {
        let calls = self.threads.values_mut().flatten();
        calls.for_each(|call| call.counts &= !watching.unseen.contains(&call.callee));
        self.events.push((0, Event::Watching(Box::new(watching.clone()))));
        self.watching = watching;
    }

    /// `is_hidden` says that an entry's site has no probe.
    fn take(&mut self, place: usize, tid: Tid, op: Op, is_hidden: bool) {
        let open = self.threads.entry(tid).or_default();
        let mut emit = |op| self.events.push((place, Event::Thread(tid, op)));
        match op {
            Op::Enter { callee, .. } => {
                let counts = !is_hidden && !self.watching.unseen.contains(&callee);
                let is_missing =
                    |call: &OpenCall| !call.is_told && !self.watching.unseen.contains(&call.callee);
                // The stack shows the calls that the thread is inside.
                if let Some(first) = open.iter().position(is_missing).filter(|_| counts) {
                    let told = open[first..].iter().rev().filter(|call| call.is_told);
                    told.for_each(|call| emit(Op::Unwind { callee: call.callee }));
                    for call in &mut open[first..] {
                        (call.is_told, call.counts) = (true, false);
                        emit(Op::Enter {
                            callee: call.callee,
                            arguments: [].into_iter().collect(),
                            site: None,
                        });
                    }
                }
                open.push(OpenCall { callee, is_told: counts, counts });
                counts.then_some(op).into_iter().for_each(emit);
            }
            Op::Exit { callee, .. } => match open.pop().unwrap() {
                OpenCall { counts: true, .. } => emit(op),
                OpenCall { is_told: true, .. } => emit(Op::Unwind { callee }),
                _ => {}
            },
            Op::Fork { .. } | Op::End | Op::MayHaveCalled { .. } => emit(op),
            _ => self.watching.locks.then_some(op).into_iter().for_each(emit),
        }
    }
}

/// The functions of `sync`, `lock` and `drop` clauses that make other calls in this trace. Those calls
/// are in doubt while the function is seen, and count without it, as they do with no such clause.
fn described_around_others(case: &Case) -> Vec<CalleeId> {
    let contracts = Contracts::from_text(&case.text()).unwrap();
    let describing = contracts.clauses.iter().filter(|clause| !clause.rule.can_be_violated());
    let name = |call: &CallPattern| contracts.functions[call.function].name.as_str();
    let described: Vec<&str> = describing.flat_map(Clause::calls).map(name).collect();
    let (mut open, mut around) = (BTreeMap::<Tid, Vec<CalleeId>>::new(), Vec::new());
    for (tid, op) in &case.trace {
        let open = open.entry(*tid).or_default();
        match op {
            Op::Enter { callee, .. } => {
                around.extend(open.last());
                open.push(*callee);
            }
            Op::Exit { .. } => drop(open.pop()),
            _ => {}
        }
    }
    around.retain(|&callee: &CalleeId| described.contains(&FUNCTIONS[callee as usize]));
    around
}

#[test]
fn taking_out_functions_and_locks_never_adds_a_finding() {
    let mut survivors = 0;
    for seed in 0..cases() {
        let random = &mut Rng::with_seed(seed);
        let case = either_case(random);
        let (mut source, kept) = (Source::new(), described_around_others(&case));
        for (place, (tid, op)) in case.trace.iter().enumerate() {
            if random.u8(..25) == 0 {
                let unseen =
                    (0..8).filter(|id| random.u8(..6) == 0 && !kept.contains(id)).collect();
                source.watch(Watching {
                    unseen,
                    at_cold_sites: Vec::new(),
                    locks: random.u8(..3) > 0,
                });
            }
            source.take(place, *tid, op.clone(), false);
        }
        let (found, _) = detect(&case, &source.events, Options::default());
        assert_nothing_invented(seed, &case, &found, &brute_force::violations(&case));
        survivors += found.len() as u64;
    }
    assert!(survivors > cases() / 20, "only {survivors} findings");
}

#[test]
fn a_clause_loses_nothing_to_the_gaps_of_another() {
    let mut findings = 0;
    for seed in 0..cases() / 10 {
        let random = &mut Rng::with_seed(seed);
        let case = Case::random(random);
        let mut source = Source::new();
        for (place, (tid, op)) in case.trace.iter().enumerate() {
            // The clause never names the fourth function.
            let unseen = Vec::from_iter(random.bool().then_some(3));
            source.watch(Watching { unseen, at_cold_sites: Vec::new(), locks: true });
            if !matches!(op, Op::Enter { callee: 3, .. } | Op::Exit { callee: 3, .. }) {
                source.take(place, *tid, op.clone(), false);
            }
        }
        let strongest = |pairs: super::Pairs| pairs.into_values().max();
        let observed = Options { predict: false, ..Options::default() };
        let found = strongest(detect(&case, &source.events, observed).0);
        assert_eq!(
            found,
            strongest(detect(&case, &super::whole(&case), observed).0),
            "seed {seed}\n{case}"
        );
        findings += u64::from(found.is_some());
    }
    assert!(findings > cases() / 100, "only {findings} findings");
}

/// A program of a few functions, with branches, loops and recursion. An address is 100 times the
/// function, plus the step.
struct Toy {
    functions: Vec<Vec<Step<usize>>>,
}

impl Toy {
    fn random(random: &mut Rng) -> Self {
        let count = random.usize(1..5);
        let function = |function: usize| {
            let length = random.usize(2..9);
            let step = |index: usize| {
                let effect = match random.u8(..10) {
                    0 => Effect::Harmless,
                    1 => Effect::Hidden,
                    2 | 3 => Effect::Call(random.usize(..count)),
                    _ => Effect::Watched,
                };
                let jump = (random.u8(..4) == 0).then(|| random.usize(..length));
                let next = (index + 1..length).take(1).chain(jump).collect();
                let is_exit = index + 1 == length || random.u8(..8) == 0;
                Step { returns_to: Some((100 * function + index) as u64), effect, next, is_exit }
            };
            (0..length).map(step).collect()
        };
        Self { functions: (0..count).map(function).collect() }
    }

    /// Runs a function, and notes each call of the clause's functions with its stack, outermost first.
    fn run(
        &self,
        function: usize,
        stack: &mut Vec<u64>,
        calls: &mut Vec<(Vec<u64>, bool)>,
        random: &mut Rng,
    ) -> Option<()> {
        let mut step = &self.functions[function][0];
        // A thread that runs for too long is simply never heard from again.
        while calls.len() < 12 && stack.len() < 6 && random.u8(..100) > 0 {
            stack.extend(step.returns_to);
            match step.effect {
                Effect::Harmless => {}
                Effect::Call(called) => self.run(called, stack, calls, random)?,
                effect => calls.push((stack.clone(), effect == Effect::Hidden)),
            }
            stack.pop();
            match step.next.get(random.usize(..step.next.len() + usize::from(step.is_exit))) {
                Some(&next) => step = &self.functions[function][next],
                None => return Some(()),
            }
        }
        None
    }
}

impl Code for Toy {
    type Function = usize;

    fn function_at(&self, return_address: u64) -> Option<usize> {
        Some(return_address as usize / 100)
    }

    fn steps(&self, function: usize) -> Option<Vec<Step<usize>>> {
        Some(self.functions[function].clone())
    }
}

/// Three threads run the program. Returns the events that a source sees if it asks `is_unbroken`.
fn run_threads(
    toy: &Toy,
    case: &mut Case,
    random: &mut Rng,
    mut is_unbroken: impl FnMut(&[u64]) -> bool,
) -> Vec<(usize, Event)> {
    let mut threads: Vec<_> = (0..3).map(|tid| (tid, Vec::new())).collect();
    for (_, calls) in &mut threads {
        while toy.run(0, &mut Vec::new(), calls, random).is_some() {}
        calls.reverse();
    }
    let mut source = Source::new();
    source.watch(Watching { unseen: Vec::new(), at_cold_sites: vec![0, 1, 2], locks: true });
    case.trace.clear();
    while !threads.is_empty() {
        let index = random.usize(..threads.len());
        let (tid, calls) = &mut threads[index];
        let Some((mut stack, is_hidden)) = calls.pop() else {
            threads.swap_remove(index);
            continue;
        };
        stack.reverse();
        if !is_hidden && !is_unbroken(&stack) {
            (0..3).for_each(|callee| source.take(0, *tid, Op::MayHaveCalled { callee }, false));
        }
        let (callee, mut value) =
            (stack[0] as u32 % 3, || Value::Int(u64::from(random.u8(..4) == 0)));
        let arguments = [value(), value()].into_iter().collect();
        for op in
            [Op::Enter { callee, arguments, site: None }, Op::Exit { callee, result: value() }]
        {
            source.take(case.trace.len(), *tid, op.clone(), is_hidden);
            case.trace.push((*tid, op));
        }
    }
    source.events
}

#[test]
fn hiding_call_sites_at_random_never_adds_a_finding() {
    let (mut survivors, mut invented_if_trusting) = (0, 0);
    for seed in 0..cases() / 2 {
        let random = &mut Rng::with_seed(seed);
        let (toy, mut case, mut paths) =
            (Toy::random(random), Case::random(random), Paths::default());
        let trusting = run_threads(&toy, &mut case, &mut random.clone(), |_| true);
        let careful = run_threads(&toy, &mut case, &mut random.clone(), |stack| {
            paths.is_unbroken(&toy, stack)
        });
        let truth = brute_force::violations(&case);
        let (found, _) = detect(&case, &careful, Options::default());
        assert_nothing_invented(seed, &case, &found, &truth);
        survivors += found.keys().filter(|(_, [start, end, ..])| end - start > 1).count() as u64;
        let (found, _) = detect(&case, &trusting, Options::default());
        invented_if_trusting += u64::from(found.keys().any(|pair| !truth.contains_key(pair)));
    }
    assert!(survivors > cases() / 10, "only {survivors} findings with several calls");
    assert!(
        invented_if_trusting > cases() / 200,
        "the trap was set only {invented_if_trusting} times"
    );
}
