//! Finished calls, and how they fit the calls of a pattern.

use std::{
    hash::{Hash, Hasher},
    rc::Rc,
};

use smallvec::{SmallVec, smallvec};

use super::{
    clock::{Moment, Stamp},
    lifetimes::Lives,
};
use crate::{
    contract::{CallPattern, Clause, Filter, Known, Term, Truth, Values, VariableSet},
    trace::{Arguments, CalleeId, SiteId, Tid},
    value::Value,
};

/// How reports name a thread.
#[derive(Debug)]
pub struct ThreadLabel {
    /// Its id.
    pub tid: Tid,
    /// Its name, if the trace gave one.
    pub name: Option<String>,
}

/// One hold of a lock.
#[derive(Clone, Debug)]
pub struct HeldLock {
    /// The lock's address or name.
    pub lock: Value,
    /// Whether it is held only for reading.
    pub shared: bool,
    /// Where it was taken.
    pub site: Option<SiteId>,
    /// Where in the trace it was taken, which tells one critical section from the next.
    pub since: u64,
    /// Taken inside a described call, so it adds order only if it outlasts that call.
    pub(super) is_deferred: bool,
}

/// A call of a function that some clause names.
#[derive(Clone, Debug)]
pub struct Call {
    /// The thread that made it.
    pub thread: Rc<ThreadLabel>,
    /// The function.
    pub callee: CalleeId,
    /// Where it was made from.
    pub site: Option<SiteId>,
    /// Narrowed to the types of its `fn` line.
    pub arguments: Arguments,
    /// Unreadable until it has returned.
    pub result: Value,
    /// On entry.
    pub locks: SmallVec<[HeldLock; 1]>,
    /// When it was entered, and what happens before that.
    pub start: Stamp,
    /// When it returned.
    pub end: Moment,
    /// What its values keep alive.
    pub(super) text_bytes: usize,
}

impl Call {
    pub(super) fn position(&self) -> u64 {
        self.start.moment.position
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.start.others.bytes() + self.text_bytes
    }
}

/// Values for some of a clause's variables.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    pub(super) bound: VariableSet,
    values: SmallVec<[Value; 2]>,
}

pub(super) enum Fit<T = Binding> {
    Yes(T),
    No,
    /// It turns on a value that could not be read.
    Unknown,
}

/// Most keys are one value, and a plain one is much cheaper to move, hash and drop than a list.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum KeyValues {
    One(Value),
    Other(Box<[Value]>),
}

impl Hash for KeyValues {
    #[inline(always)]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match self {
            Self::One(value) => value.hash(hasher),
            Self::Other(values) => hash_all(values, hasher),
        }
    }
}

#[inline(never)]
fn hash_all(values: &[Value], hasher: &mut impl Hasher) {
    values.hash(hasher);
}

impl Binding {
    /// The value of a variable, by its index in [`Clause::variables`], if it is bound.
    pub fn get(&self, variable: usize) -> Option<&Value> {
        self.values.get(variable).filter(|_| self.bound >> variable & 1 != 0)
    }

    pub(super) fn fit(pattern: &CallPattern, call: &Call, variable_count: usize) -> Fit {
        Self::fit_with(pattern, &pattern.result, call, variable_count)
    }

    /// Leaves out the result, for a call that has only started.
    pub(super) fn fit_entry(pattern: &CallPattern, call: &Call, clause: &Clause) -> Fit {
        Self::fit_with(pattern, &Term::Any, call, clause.variables.len())
    }

    fn fit_with(pattern: &CallPattern, result: &Term, call: &Call, variable_count: usize) -> Fit {
        let mut binding = Self::empty(variable_count);
        match binding.bind(pattern, result, call) {
            Fit::Yes(()) => Fit::Yes(binding),
            Fit::No => Fit::No,
            Fit::Unknown => Fit::Unknown,
        }
    }

    #[inline(always)]
    pub(super) fn empty(variable_count: usize) -> Self {
        let values = match variable_count {
            ..=2 => SmallVec::from_buf([Value::Unreadable, Value::Unreadable]),
            _ => smallvec![Value::Unreadable; variable_count],
        };
        Self { bound: 0, values }
    }

    /// [`fit`](Self::fit) in place, since moving a binding that was just written stalls the CPU.
    #[inline(always)]
    pub(super) fn bind(&mut self, pattern: &CallPattern, result: &Term, call: &Call) -> Fit<()> {
        match &pattern.filter {
            None => self.bind_terms(pattern, result, call),
            Some(filter) => self.bind_filtered(pattern, filter, result, call),
        }
    }

    /// [`bind`](Self::bind) for a call that the clause's `where` says something about.
    #[inline(never)]
    fn bind_filtered(
        &mut self,
        pattern: &CallPattern,
        filter: &Filter,
        result: &Term,
        call: &Call,
    ) -> Fit<()> {
        if let Fit::No = self.bind_terms(pattern, result, call) {
            return Fit::No;
        }
        let arguments = pattern.arguments.iter().enumerate();
        let terms = arguments.map(|(index, term)| (term, call.arguments.get(index)));
        let (mut named, mut repeated, mut unreadable): (VariableSet, VariableSet, VariableSet) =
            (0, 0, 0);
        let mut lacks_literal = false;
        for (term, value) in terms.chain([(result, Some(&call.result))]) {
            let is_unreadable = matches!(value, None | Some(Value::Unreadable));
            match term {
                Term::Any => {}
                Term::Literal(_) => lacks_literal |= is_unreadable,
                Term::Variable(variable) => {
                    repeated |= named & 1 << variable;
                    named |= 1 << variable;
                    unreadable |= VariableSet::from(is_unreadable) << variable;
                }
            }
        }
        // An unreadable variable is bound too, to `Value::Unreadable`.
        self.bound = named;
        let truth = filter.judge(self);
        members(named & filter.local()).for_each(|local| self.values[local] = Value::Unreadable);
        self.bound &= !filter.local();
        match truth {
            Truth::False => Fit::No,
            // A value that only the condition wanted is not missed if that held without it.
            Truth::True if !lacks_literal && unreadable & (self.bound | repeated) == 0 => {
                Fit::Yes(())
            }
            _ => Fit::Unknown,
        }
    }

    #[inline(always)]
    fn bind_terms(&mut self, pattern: &CallPattern, result: &Term, call: &Call) -> Fit<()> {
        let (mut bound, mut is_unknown) = (0, false);
        let (slots, arguments) = (&mut self.values[..], &call.arguments[..]);
        for index in 0..=pattern.arguments.len() {
            let (term, value) = match pattern.arguments.get(index) {
                Some(term) => (term, arguments.get(index)),
                None => (result, Some(&call.result)),
            };
            let expected = match (term, value) {
                (Term::Any, _) => continue,
                (_, None | Some(Value::Unreadable)) => {
                    is_unknown = true;
                    continue;
                }
                (Term::Literal(literal), _) => literal,
                (&Term::Variable(variable), Some(value)) if bound >> variable & 1 == 0 => {
                    bound |= 1 << variable;
                    slots[variable] = value.clone();
                    continue;
                }
                (&Term::Variable(variable), _) => &slots[variable],
            };
            if Some(expected) != value {
                return Fit::No;
            }
        }
        self.bound = bound;
        if is_unknown { Fit::Unknown } else { Fit::Yes(()) }
    }

    /// The values of `variables`, all of which are bound.
    #[inline(always)]
    pub(super) fn project(&self, variables: VariableSet) -> KeyValues {
        debug_assert_eq!(variables & !self.bound, 0, "a key is made of bound variables");
        if variables.is_power_of_two() {
            return KeyValues::One(self.values[variables.trailing_zeros() as usize].clone());
        }
        self.project_all(variables)
    }

    #[inline(never)]
    fn project_all(&self, variables: VariableSet) -> KeyValues {
        KeyValues::Other(self.values(variables).cloned().collect())
    }

    /// The values of those of `variables` that are bound.
    pub(super) fn values(&self, variables: VariableSet) -> impl Iterator<Item = &Value> {
        members(variables & self.bound).map(|variable| &self.values[variable])
    }

    /// Whether those of `variables` that both bind have the same values.
    pub(super) fn agrees_on(&self, other: &Self, variables: VariableSet) -> bool {
        self.values(variables & other.bound).eq(other.values(variables & self.bound))
    }

    /// Whether this binds all that `other` does, to the same values.
    pub(super) fn extends(&self, other: &Self) -> bool {
        other.bound & !self.bound == 0
            && members(other.bound).all(|variable| self.values[variable] == other.values[variable])
    }

    /// Adds the variables of a binding that agrees with this one.
    #[inline]
    pub(super) fn absorb(&mut self, other: &Self) {
        for variable in members(other.bound & !self.bound) {
            self.values[variable] = other.values[variable].clone();
        }
        self.bound |= other.bound;
    }
}

impl Values for Binding {
    fn bound(&self) -> VariableSet {
        self.bound
    }

    fn get(&self, variable: usize) -> Known<'_> {
        Known::Value(&self.values[variable])
    }
}

fn members(mut set: VariableSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

/// An unbroken stretch of one thread's calls. It starts where its first call does.
#[derive(Clone, Debug)]
pub struct Instance {
    /// Never empty. A long one keeps its first call and its last few.
    pub calls: SmallVec<[Rc<Call>; 2]>,
    /// The values that its calls give to the clause's variables.
    pub binding: Binding,
    /// The [segment](super::thread::ClauseState::segment) of its thread that it lies in.
    pub(super) segment: u64,
    pub(super) lives: Lives,
    /// The [scope](super::scopes) that it may lie in was not seen to begin.
    pub(super) is_scope_unseen: bool,
}

impl Instance {
    const MAX_CALLS: usize = 16;

    pub(super) fn of(call: Rc<Call>, binding: Binding) -> Self {
        Self {
            calls: smallvec![call],
            binding,
            segment: 0,
            lives: Lives::default(),
            is_scope_unseen: false,
        }
    }

    /// The call that it starts with.
    pub fn first(&self) -> &Rc<Call> {
        &self.calls[0]
    }

    /// The call that it ends with.
    pub fn last(&self) -> &Call {
        &self.calls[self.calls.len() - 1]
    }

    pub(super) fn new(call: &Rc<Call>, binding: Binding, segment: u64) -> Rc<Self> {
        let mut calls = SmallVec::new();
        calls.push(call.clone());
        Rc::new(Self { calls, binding, segment, lives: Lives::default(), is_scope_unseen: false })
    }

    pub(super) fn extend(&mut self, call: &Rc<Call>, binding: &Binding) {
        debug_assert_eq!(self.last().end.slot, call.start.moment.slot, "one thread makes them all");
        debug_assert!(self.last().end.position < call.position(), "outermost calls do not overlap");
        if self.calls.len() == Self::MAX_CALLS {
            self.calls.remove(1);
        }
        self.calls.push(call.clone());
        self.binding.absorb(binding);
    }

    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.calls.iter().map(|call| call.bytes()).sum::<usize>()
    }
}

/// Finds state in the tables that all clauses share.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key {
    /// 0 for state that all threads share.
    pub(super) segment: u64,
    /// Which pattern or clause, and which of its indices.
    pub(super) index: u64,
    pub(super) values: KeyValues,
}

impl Key {
    /// For a clause's state on one object, whichever thread asks.
    pub(super) fn of_clause(clause: usize, values: KeyValues) -> Self {
        Self { segment: 0, index: clause as u64, values }
    }
}
