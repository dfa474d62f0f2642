//! Adds random clauses of the other kinds to a case, and their events to its trace.

use std::fmt;

use fastrand::Rng;

use super::generate::{Atom, Case, Pattern, Term};
use crate::{
    trace::{Op, Snapshot, Tid},
    value::Value,
};

/// Indices into `FUNCTIONS`.
pub(super) const TAKE: u32 = 4;
pub(super) const TAKE_SHARED: u32 = 5;
pub(super) const GIVE: u32 = 6;
pub(super) const FREE: u32 = 7;

/// Indices of the clauses, after the `contract`.
pub(super) const SERIAL: usize = 1;
pub(super) const GUARDED: usize = 2;
pub(super) const INVARIANT: usize = 3;

/// Every atom has the variable `X` once, and no other. An object is its own lock.
pub(super) struct Rules {
    pub(super) write: Atom,
    pub(super) read: Atom,
    pub(super) guarded: Atom,
    pub(super) accepts_shared: bool,
    pub(super) shows: Atom,
    pub(super) sender: Atom,
    pub(super) receiver: Atom,
    pub(super) has_drops: bool,
}

fn atom(random: &mut Rng, function: u32, may_use_result: bool) -> Atom {
    let positions = if may_use_result { 3 } else { 2 };
    let mut terms = [Term::Any; 3];
    if random.u8(..3) == 0 {
        terms[random.usize(..positions)] = Term::Literal(0);
    }
    terms[random.usize(..positions)] = Term::Variable(0);
    Atom::new(function, terms)
}

impl fmt::Display for Rules {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [write, read, guarded, shows, sender, receiver] =
            [self.write, self.read, self.guarded, self.shows, self.sender, self.receiver]
                .map(Pattern::Call);
        let [serial, guard, invariant, sync] =
            [self.write, self.guarded, self.shows, self.sender].map(|atom| atom.narrowing.lines());
        let shared = if self.accepts_shared { "shared" } else { "" };
        writeln!(out, "serial s: writes {write} reads {read} {{ {serial}}}")?;
        writeln!(out, "guarded g: {guarded} by {shared} X {{ {guard}}}")?;
        writeln!(out, "invariant i: {shows} by X holds 0 <= X.count {{ {invariant}}}")?;
        writeln!(out, "sync h: {sender} -> {receiver} {{ {sync}}}")?;
        writeln!(out, "lock w: 0 = take(X) .. give(X);")?;
        writeln!(out, "lock r: shared 0 = take_shared(X) .. give(X);")?;
        writeln!(out, "drop free(X);")
    }
}

impl Case {
    pub(super) fn with_rules(random: &mut Rng) -> Self {
        let mut case = Self::random(random);
        let mut any = |may_use_result| {
            let function = random.u32(..4);
            atom(random, function, may_use_result)
        };
        let rules = Rules {
            write: any(true),
            read: any(true),
            guarded: any(false),
            shows: any(true),
            sender: any(true),
            receiver: any(true),
            accepts_shared: random.bool(),
            has_drops: random.u8(..3) == 0,
        };
        for (tid, op) in std::mem::take(&mut case.trace) {
            let mut steps = Steps { trace: &mut case.trace, random, tid };
            steps.replace(op);
            if rules.has_drops && steps.random.u8(..20) == 0 {
                let object = Value::Int(steps.random.u64(..2));
                steps.call(FREE, object, 0);
            }
        }
        Self { rules: Some(rules), ..case }
    }
}

struct Steps<'a> {
    trace: &'a mut Vec<(Tid, Op)>,
    random: &'a mut Rng,
    tid: Tid,
}

impl Steps<'_> {
    /// Half of the lock events become calls that only a `lock` clause explains.
    fn replace(&mut self, op: Op) {
        if let Op::Release { lock, .. } = &op {
            let fields = [("count".to_owned(), self.random.i128(-1..4))].into();
            let (object, lock) = (lock.clone(), lock.clone());
            let snapshot = Snapshot { clause: "i".to_owned(), object, lock, fields, site: None };
            self.trace.push((self.tid, Op::Snapshot(Box::new(snapshot))));
        }
        match op {
            Op::Acquire { lock, shared, .. } if self.random.bool() => {
                if self.random.u8(..4) == 0 {
                    self.call(TAKE, Value::Int(1), 1);
                }
                self.call(if shared { TAKE_SHARED } else { TAKE }, lock, 0);
            }
            Op::Release { lock, .. } if self.random.bool() => self.call(GIVE, lock, 0),
            op => self.trace.push((self.tid, op)),
        }
    }

    fn call(&mut self, callee: u32, object: Value, result: u64) {
        let arguments = [object, Value::Int(0)].into_iter().collect();
        self.trace.push((self.tid, Op::Enter { callee, arguments, site: None }));
        match self.random.u8(..8) {
            0 => self.trace.push((self.tid, Op::Signal { key: Value::Int(0) })),
            1 => self.trace.push((self.tid, Op::Wait { key: Value::Int(0) })),
            _ => {}
        }
        self.trace.push((self.tid, Op::Exit { callee, result: Value::Int(result) }));
    }
}
