//! Random clauses, and random traces that a real program could have produced.

use std::fmt;

use fastrand::Rng;

use super::{
    conditions::{CONSTANTS, Narrowing},
    generate_rules::Rules,
};
use crate::{
    trace::{Op, Tid},
    value::Value,
};

pub(super) const FUNCTIONS: [&str; 9] =
    ["a", "b", "c", "d", "take", "take_shared", "give", "free", "serve"];
pub(super) const VARIABLES: [&str; 3] = ["X", "Y", "Z"];
/// Traces use the values below this, which leaves it for a variable that matches no call.
pub(super) const UNUSED_VALUE: u64 = 2;

#[derive(Clone, Copy)]
pub(super) enum Term {
    Any,
    Variable(usize),
    /// A variable that is only there for the `where` to test.
    Tested(usize),
    Literal(u64),
}

#[derive(Clone, Copy)]
pub(super) struct Atom {
    pub(super) function: u32,
    /// Two arguments, then the result.
    pub(super) terms: [Term; 3],
    pub(super) narrowing: Narrowing,
}

impl Atom {
    pub(super) fn new(function: u32, terms: [Term; 3]) -> Self {
        Self { function, terms, narrowing: Narrowing::default() }
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = usize> {
        self.terms.into_iter().filter_map(|term| match term {
            Term::Variable(variable) => Some(variable),
            _ => None,
        })
    }

    /// The variable that it has only as its result.
    pub(super) fn returned(&self) -> Option<usize> {
        let Term::Variable(result) = self.terms[2] else { return None };
        (self.variables().filter(|&variable| variable == result).count() == 1).then_some(result)
    }
}

#[allow(clippy::large_enum_variant, reason = "a test has only a few patterns at a time")]
pub(super) enum Pattern {
    Call(Atom),
    Then(Box<Pattern>, Box<Pattern>),
    Or(Box<Pattern>, Box<Pattern>),
    Repeat(Box<Pattern>, char),
}

pub(super) struct Case {
    pub(super) target: Pattern,
    pub(super) spoiler: Pattern,
    pub(super) rules: Option<Rules>,
    pub(super) trace: Vec<(Tid, Op)>,
}

impl Pattern {
    fn random(random: &mut Rng, calls: usize, variables: usize) -> Self {
        let inner = if calls == 1 {
            let mut term = |position| match (variables, position, random.u8(..10)) {
                (1, 0, _) => Term::Variable(0),
                (2.., 0, ..=8) | (2.., 1, ..4) | (2.., 2, 0) => {
                    Term::Variable(random.usize(..variables))
                }
                (_, _, 9) => Term::Literal(random.u64(..UNUSED_VALUE)),
                _ => Term::Any,
            };
            let terms = [term(0), term(1), term(2)];
            Self::Call(Atom::new(random.u32(..3), terms))
        } else {
            let left = random.usize(1..calls);
            let [first, second] =
                [left, calls - left].map(|calls| Box::new(Self::random(random, calls, variables)));
            if random.u8(..4) == 0 { Self::Or(first, second) } else { Self::Then(first, second) }
        };
        match random.usize(..16) {
            operator @ ..3 => Self::Repeat(Box::new(inner), ['?', '*', '+'][operator]),
            _ => inner,
        }
    }

    fn can_be_empty(&self) -> bool {
        match self {
            Self::Call(_) => false,
            Self::Then(first, second) => first.can_be_empty() && second.can_be_empty(),
            Self::Or(first, second) => first.can_be_empty() || second.can_be_empty(),
            Self::Repeat(inner, operator) => *operator != '+' || inner.can_be_empty(),
        }
    }

    pub(super) fn atoms(&self) -> Vec<&Atom> {
        match self {
            Self::Call(atom) => vec![atom],
            Self::Then(first, second) | Self::Or(first, second) => {
                [first.atoms(), second.atoms()].concat()
            }
            Self::Repeat(inner, _) => inner.atoms(),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Call(Atom { function, terms, narrowing }) => {
                let [first, second, result] = terms.map(|term| match term {
                    Term::Any => "_".to_owned(),
                    Term::Variable(variable) | Term::Tested(variable) => {
                        VARIABLES[variable].to_owned()
                    }
                    Term::Literal(literal) => narrowing.spelling.of(literal),
                });
                let name = if narrowing.is_glob { "\"?\"" } else { FUNCTIONS[*function as usize] };
                write!(out, "{result} = {name}({first}, {second})")
            }
            Self::Then(first, second) => write!(out, "{first} {second}"),
            Self::Or(first, second) => write!(out, "({first} | {second})"),
            Self::Repeat(inner, operator) => write!(out, "({inner}){operator}"),
        }
    }
}

impl Case {
    pub(super) fn random(random: &mut Rng) -> Self {
        let variables = random.usize(1..=VARIABLES.len());
        let mut side = |sizes: &[usize]| loop {
            let calls = sizes[random.usize(..sizes.len())];
            let pattern = Pattern::random(random, calls, variables);
            if !pattern.can_be_empty() {
                return pattern;
            }
        };
        let (target, spoiler) = (side(&[1, 2, 2, 2, 3, 4]), side(&[1, 1, 2, 2, 3]));
        Self { target, spoiler, rules: None, trace: random_trace(random) }
    }

    pub(super) fn text(&self) -> String {
        let rules = self.rules.as_ref().map_or_else(String::new, Rules::to_string);
        let within = if self.has_scopes() { "within serve; " } else { "" };
        let block = format!("{within}{}", self.target.atoms()[0].narrowing.lines());
        format!("contract c: {} <- {} {{ {block}}}\n{rules}{CONSTANTS}", self.target, self.spoiler)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.text())?;
        self.trace
            .iter()
            .enumerate()
            .try_for_each(|(place, (tid, op))| writeln!(out, "{place:3} thread {tid}: {op:?}"))
    }
}

#[derive(Default)]
struct Actor {
    tid: Tid,
    open: Vec<u32>,
    locks: Vec<(u64, bool)>,
}

fn random_trace(random: &mut Rng) -> Vec<(Tid, Op)> {
    let mut actors: Vec<Actor> =
        (0..random.u64(1..=3)).map(|tid| Actor { tid, ..Actor::default() }).collect();
    let mut next_tid = 10;
    // Heavy locking is what leaves a trace with many instances and only a subtle violation.
    let locking = [2, 5, 12, 30][random.usize(..4)];
    let switching = random.u8(2..8);
    let mut trace = Vec::new();
    let mut current = 0;
    for _ in 0..random.usize(30..160) {
        if random.u8(..switching) == 0 || current >= actors.len() {
            current = random.usize(..actors.len());
        }
        let tid = actors[current].tid;
        let op = match random.u8(..22 + locking) {
            0 if actors.len() < 4 => {
                next_tid += 1;
                actors.push(Actor { tid: next_tid, ..Actor::default() });
                Some(Op::Fork { child: next_tid })
            }
            1 if random.bool() => {
                let idle = actors.iter().position(|actor| {
                    actor.tid != tid && actor.open.is_empty() && actor.locks.is_empty()
                });
                idle.map(|index| Op::Join { child: actors.remove(index).tid })
            }
            2 => Some(if random.bool() {
                Op::Signal { key: Value::Int(0) }
            } else {
                Op::Wait { key: Value::Int(0) }
            }),
            ..22 => Some(call_step(random, &mut actors[current])),
            _ => lock_step(random, &mut actors, current),
        };
        trace.extend(op.map(|op| (tid, op)));
    }
    for actor in &mut actors {
        trace.extend(
            actor
                .open
                .drain(..)
                .rev()
                .map(|callee| (actor.tid, Op::Exit { callee, result: Value::Int(0) })),
        );
    }
    trace
}

fn call_step(random: &mut Rng, actor: &mut Actor) -> Op {
    let nests = random.u8(..10) == 0;
    let mut value = || Value::Int(u64::from(random.u8(..4) == 0));
    if let Some(callee) = actor.open.pop_if(|_| !nests) {
        return Op::Exit { callee, result: value() };
    }
    let arguments = [value(), value()].into_iter().collect();
    let callee = random.u32(..10) / 3;
    actor.open.push(callee);
    Op::Enter { callee, arguments, site: None }
}

fn lock_step(random: &mut Rng, actors: &mut [Actor], current: usize) -> Option<Op> {
    if let Some((lock, shared)) = actors[current].locks.pop_if(|_| random.u8(..4) > 0) {
        return Some(Op::Release { lock: Value::Int(lock), shared });
    }
    let (lock, shared) = (u64::from(random.u8(..5) == 0), random.u8(..5) == 0);
    let mut held = actors.iter().flat_map(|actor| &actor.locks);
    held.all(|&(other, other_shared)| other != lock || shared && other_shared).then(|| {
        actors[current].locks.push((lock, shared));
        Op::Acquire { lock: Value::Int(lock), shared, site: None }
    })
}
