//! What every constructor makes true of the fields that never change, such as that an array is as
//! long as a capacity. These facts are guessed, proved of each constructor, and then assumed.

use contractmon_classfile::{Constant, Op, Type};

use super::{
    heap::{Key, Version},
    run::Run,
    state::State,
};
use crate::{
    model::{FieldKind, Model},
    program::{ClassRef, FieldRef},
    smt::Term,
};

/// The most fields, and the most constants, that are guessed about.
const LIMIT: usize = 12;

/// A number, or the length of an array.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Measure<'a> {
    Field(FieldRef<'a>),
    Number(i64),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fact<'a> {
    NotNull(FieldRef<'a>),
    AtMost(Measure<'a>, Measure<'a>),
}

pub(super) fn guesses<'a>(model: &Model<'a>, class: ClassRef<'a>) -> Vec<Fact<'a>> {
    let fields =
        class.fields().filter(|&it| !it.is_static() && model.kind(it) == FieldKind::Constant);
    let fields: Vec<_> = fields.collect();
    let objects =
        fields.iter().filter(|field| matches!(field.ty(), Type::Object(_) | Type::Array(_)));
    let mut facts: Vec<_> = objects.map(|&field| Fact::NotNull(field)).collect();
    if !model.specs.contains_key(&class) {
        return facts;
    }
    let mut numbers = vec![0, 1];
    for op in class.methods().filter(|it| it.method.is_constructor()).flat_map(|it| it.ops()) {
        match *op {
            Op::Push(Constant::Int(value)) if !numbers.contains(&value.into()) => {
                numbers.push(value.into())
            }
            Op::Push(Constant::Long(value)) if !numbers.contains(&value) => numbers.push(value),
            _ => {}
        }
    }
    let measurable = |it: &&FieldRef<'a>| {
        matches!(it.ty(), Type::Int | Type::Long | Type::Short | Type::Array(_))
    };
    let mut measures: Vec<_> = numbers.into_iter().take(LIMIT).map(Measure::Number).collect();
    for field in fields.iter().filter(measurable).take(LIMIT).map(|&field| Measure::Field(field)) {
        facts.extend(
            measures.iter().flat_map(|&it| [Fact::AtMost(it, field), Fact::AtMost(field, it)]),
        );
        measures.push(field);
    }
    facts
}

impl<'a> Run<'_, 'a> {
    fn fact(&mut self, heap: Version, fact: Fact<'a>, object: Term<'a>) -> Term<'a> {
        let mut measure = |measure| match measure {
            Measure::Number(value) => self.terms.int(value),
            Measure::Field(field) => {
                let value = self.heap.read(heap, Key::Constant(field).of(object));
                if field.ty().element().is_some() {
                    self.heap.read(heap, Key::Length.of(value))
                } else {
                    value
                }
            }
        };
        match fact {
            Fact::AtMost(a, b) => measure(a).le(measure(b)),
            Fact::NotNull(field) => {
                self.heap.read(heap, Key::Constant(field).of(object)).is(0).not()
            }
        }
    }

    /// Notes when each guess holds of the object that is being published.
    pub(super) fn check_facts(&mut self, state: &State<'a>, object: Term<'a>, when: Term<'a>) {
        for fact in
            guesses(self.model, self.class).into_iter().filter(|_| self.prover.is_learning.get())
        {
            let holds = state.reach.and(when).implies(self.fact(state.heap, fact, object));
            self.fact_checks.push((fact, holds));
        }
    }

    pub(super) fn assume_facts(
        &mut self,
        state: &State<'a>,
        class: ClassRef<'a>,
        object: Term<'a>,
    ) {
        let facts = self.prover.facts.borrow().get(&class).cloned().unwrap_or_default();
        if facts.is_empty() || object == self.class_object(class) {
            return;
        }
        let is_finished = self.is_building(state.heap, object).or(object.is(0)).not();
        let all: Vec<_> =
            facts.into_iter().map(|fact| self.fact(state.heap, fact, object)).collect();
        self.assume(state, is_finished.implies(self.terms.all(all)));
    }
}
