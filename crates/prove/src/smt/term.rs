//! Formulas over integers and uninterpreted functions.
//!
//! Equal terms are stored once, and constants are folded as terms are built. Most obligations,
//! such as a field access right after its lock was taken, fold to `true` and need no solver.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    hash::{Hash, Hasher},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Sort {
    Bool,
    Int,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Operator {
    Bool(bool),
    Int(i128),
    /// An unknown constant or function, by its number.
    Unknown(usize),
    /// The variable of the quantifier at this depth of nesting.
    Bound(u32),
    Forall(u32),
    Not,
    And,
    Or,
    Ite,
    Eq,
    Le,
    Add,
    Sub,
    Mul,
    Div,
    Mod,
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) operator: Operator,
    pub(super) operands: Vec<usize>,
    pub(super) sort: Sort,
    /// One bit for each quantified variable that is free in the term.
    pub(super) free: u64,
}

#[derive(Default)]
pub(super) struct Store {
    pub(super) nodes: Vec<Node>,
    ids: HashMap<(Operator, Vec<usize>), usize>,
    /// What always holds of a term. A query includes it whenever it includes the term.
    pub(super) axioms: HashMap<usize, usize>,
    /// For each unknown, why a counterexample that rests on it may not be a real run.
    doubts: Vec<Option<String>>,
}

/// Owns the terms of one method's proof.
#[derive(Default)]
pub(crate) struct Terms(pub(super) RefCell<Store>);

/// A formula or an integer expression.
#[derive(Clone, Copy)]
pub(crate) struct Term<'a> {
    pub(super) terms: &'a Terms,
    pub(super) id: usize,
}

impl PartialEq for Term<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Term<'_> {}

impl Hash for Term<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Terms {
    /// Frees every term. None that was made before may be used again.
    pub(crate) fn clear(&self) {
        self.0.take();
    }

    fn make(&self, operator: Operator, operands: &[Term<'_>], sort: Sort) -> Term<'_> {
        let store = &mut *self.0.borrow_mut();
        let operands: Vec<usize> = operands.iter().map(|term| term.id).collect();
        let inherited = operands.iter().fold(0, |free, &id| free | store.nodes[id].free);
        let free = match operator {
            Operator::Bound(depth) => 1 << depth,
            Operator::Forall(depth) => inherited & !(1 << depth),
            _ => inherited,
        };
        let id = *store.ids.entry((operator, operands.clone())).or_insert_with(|| {
            store.nodes.push(Node { operator, operands, sort, free });
            store.nodes.len() - 1
        });
        Term { terms: self, id }
    }

    pub(crate) fn bool(&self, value: bool) -> Term<'_> {
        self.make(Operator::Bool(value), &[], Sort::Bool)
    }

    pub(crate) fn int(&self, value: impl Into<i128>) -> Term<'_> {
        self.make(Operator::Int(value.into()), &[], Sort::Int)
    }

    /// Names a new unknown function. `doubt` marks one that stands for something not modelled.
    pub(crate) fn declare(&self, doubt: Option<String>) -> usize {
        let doubts = &mut self.0.borrow_mut().doubts;
        doubts.push(doubt);
        doubts.len() - 1
    }

    pub(crate) fn apply(&self, function: usize, arguments: &[Term<'_>], sort: Sort) -> Term<'_> {
        self.make(Operator::Unknown(function), arguments, sort)
    }

    pub(crate) fn unknown(&self, sort: Sort, doubt: Option<String>) -> Term<'_> {
        self.apply(self.declare(doubt), &[], sort)
    }

    /// The variable of the quantifier that is nested in `depth` others.
    pub(crate) fn bound(&self, depth: u32) -> Term<'_> {
        self.make(Operator::Bound(depth), &[], Sort::Int)
    }

    pub(crate) fn all<'a>(&'a self, parts: impl IntoIterator<Item = Term<'a>>) -> Term<'a> {
        parts.into_iter().fold(self.bool(true), Term::and)
    }

    pub(crate) fn any<'a>(&'a self, parts: impl IntoIterator<Item = Term<'a>>) -> Term<'a> {
        parts.into_iter().fold(self.bool(false), Term::or)
    }
}

impl<'a> Term<'a> {
    fn operator(self) -> Operator {
        self.terms.0.borrow().nodes[self.id].operator
    }

    fn operands<const N: usize>(self, operator: Operator) -> Option<[Self; N]> {
        let node = &self.terms.0.borrow().nodes[self.id];
        let ids: [usize; N] = node.operands[..].try_into().ok()?;
        (node.operator == operator).then(|| ids.map(|id| Term { id, ..self }))
    }

    pub(crate) fn sort(self) -> Sort {
        self.terms.0.borrow().nodes[self.id].sort
    }

    /// Whether no quantified variable is free in it.
    pub(crate) fn is_closed(self) -> bool {
        self.terms.0.borrow().nodes[self.id].free == 0
    }

    pub(crate) fn constant(self) -> Option<i128> {
        if let Operator::Int(value) = self.operator() { Some(value) } else { None }
    }

    pub(crate) fn is_true(self) -> bool {
        self.operator() == Operator::Bool(true)
    }

    pub(crate) fn is_false(self) -> bool {
        self.operator() == Operator::Bool(false)
    }

    /// Records what holds of this term in every state.
    pub(crate) fn with_axiom(self, axiom: Self) -> Self {
        if self.is_closed() && !axiom.is_true() {
            self.terms.0.borrow_mut().axioms.insert(self.id, axiom.id);
        }
        self
    }

    pub(crate) fn not(self) -> Self {
        match (self.operator(), self.operands(Operator::Not)) {
            (Operator::Bool(value), _) => self.terms.bool(!value),
            (_, Some([inner])) => inner,
            _ => self.terms.make(Operator::Not, &[self], Sort::Bool),
        }
    }

    pub(crate) fn and(self, other: Self) -> Self {
        if self.is_false() || other.is_true() || self == other {
            self
        } else if self.is_true() || other.is_false() {
            other
        } else if self == other.not() {
            self.terms.bool(false)
        } else {
            self.terms.make(Operator::And, &[self, other], Sort::Bool)
        }
    }

    pub(crate) fn or(self, other: Self) -> Self {
        if self.is_true() || other.is_false() || self == other {
            return self;
        } else if self.is_false() || other.is_true() {
            return other;
        } else if self == other.not() {
            return self.terms.bool(true);
        }
        // The two arms of a branch meet again.
        match (self.operands(Operator::And), other.operands(Operator::And)) {
            (Some([a, b]), Some([c, d])) if a == c && b == d.not() => a,
            _ => self.terms.make(Operator::Or, &[self, other], Sort::Bool),
        }
    }

    pub(crate) fn implies(self, other: Self) -> Self {
        self.not().or(other)
    }

    /// `then` if this holds, and else `otherwise`.
    pub(crate) fn choose(self, then: Self, otherwise: Self) -> Self {
        if self.is_true() || then == otherwise {
            then
        } else if self.is_false() {
            otherwise
        } else if then.sort() == Sort::Bool {
            self.and(then).or(self.not().and(otherwise))
        } else {
            self.terms.make(Operator::Ite, &[self, then, otherwise], Sort::Int)
        }
    }

    /// 1 or 0, as the JVM holds a boolean.
    pub(crate) fn as_int(self) -> Self {
        self.choose(self.terms.int(1), self.terms.int(0))
    }

    /// The parts of a choice between two constants.
    fn constant_choice(self) -> Option<[Self; 3]> {
        self.operands(Operator::Ite)
            .filter(|[_, a, b]| a.constant().is_some() && b.constant().is_some())
    }

    pub(crate) fn equals(self, other: Self) -> Self {
        match (self.constant(), other.constant(), self.constant_choice()) {
            _ if self == other => self.terms.bool(true),
            (Some(_), Some(_), _) => self.terms.bool(false),
            (_, Some(_), Some([test, a, b])) => test.choose(a.equals(other), b.equals(other)),
            _ if self.id > other.id => self.terms.make(Operator::Eq, &[other, self], Sort::Bool),
            _ => self.terms.make(Operator::Eq, &[self, other], Sort::Bool),
        }
    }

    pub(crate) fn is(self, value: impl Into<i128>) -> Self {
        self.equals(self.terms.int(value))
    }

    pub(crate) fn le(self, other: Self) -> Self {
        match (self.constant(), other.constant()) {
            _ if self == other => self.terms.bool(true),
            (Some(a), Some(b)) => self.terms.bool(a <= b),
            _ => self.terms.make(Operator::Le, &[self, other], Sort::Bool),
        }
    }

    pub(crate) fn lt(self, other: Self) -> Self {
        other.le(self).not()
    }

    pub(crate) fn at_least(self, value: impl Into<i128>) -> Self {
        self.terms.int(value).le(self)
    }

    pub(crate) fn between(self, low: i128, high: i128) -> Self {
        self.at_least(low).and(self.le(self.terms.int(high)))
    }

    fn arithmetic(self, operator: Operator, other: Self, fold: Fold) -> Self {
        match self.constant().zip(other.constant()).and_then(|(a, b)| fold(a, b)) {
            Some(value) => self.terms.int(value),
            None => self.terms.make(operator, &[self, other], Sort::Int),
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        self.arithmetic(Operator::Add, other, i128::checked_add)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.arithmetic(Operator::Sub, other, i128::checked_sub)
    }

    pub(crate) fn times(self, other: Self) -> Self {
        self.arithmetic(Operator::Mul, other, i128::checked_mul)
    }

    /// Euclidean division, as in SMT-LIB.
    pub(crate) fn over(self, other: Self) -> Self {
        self.arithmetic(Operator::Div, other, i128::checked_div_euclid)
    }

    /// The Euclidean remainder, which is never negative.
    pub(crate) fn modulo(self, other: Self) -> Self {
        self.arithmetic(Operator::Mod, other, i128::checked_rem_euclid)
    }

    /// This formula, for every value of [`Terms::bound`] at `depth`.
    pub(crate) fn for_all(self, depth: u32) -> Self {
        if self.terms.0.borrow().nodes[self.id].free & (1 << depth) == 0 {
            return self;
        }
        self.terms.make(Operator::Forall(depth), &[self], Sort::Bool)
    }

    /// When this term is `wanted` by its very form, looking through choices only.
    pub(crate) fn is_literally(self, wanted: Self) -> Self {
        self.literally(wanted, &mut HashMap::new())
    }

    fn literally(self, wanted: Self, known: &mut HashMap<usize, Self>) -> Self {
        let Some([test, a, b]) = self.operands(Operator::Ite) else {
            return self.terms.bool(self == wanted);
        };
        if let Some(&answer) = known.get(&self.id) {
            return answer;
        }
        let answer = test.choose(a.literally(wanted, known), b.literally(wanted, known));
        known.insert(self.id, answer);
        answer
    }

    /// The doubt of some unknown that the term's value is computed from.
    pub(crate) fn doubt(self) -> Option<String> {
        let store = self.terms.0.borrow();
        let (mut pending, mut seen) = (vec![self.id], HashSet::new());
        while let Some(id) = pending.pop() {
            let node = &store.nodes[id];
            if let Operator::Unknown(function) = node.operator
                && let Some(doubt) = &store.doubts[function]
            {
                return Some(doubt.clone());
            }
            let values = &node.operands[usize::from(node.operator == Operator::Ite)..];
            pending.extend(values.iter().filter(|&&id| seen.insert(id)));
        }
        None
    }
}

type Fold = fn(i128, i128) -> Option<i128>;
