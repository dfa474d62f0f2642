//! Puts a run's goals to the solver, and words those that fail.

use std::collections::{HashMap, HashSet};

use contractmon_classfile::Type;
use contractmon_core::trace::Location;

use super::{
    heap::{Key, SIZE, Version, element},
    run::{Goal, Run, Site},
    state::Value,
};
use crate::{
    model::FieldKind,
    program::ClassRef,
    report::{Counterexample, Finding, Obligation, Outcome},
    smt::{Answer, Term},
};

/// The most fields that a counterexample shows.
const FIELD_LIMIT: usize = 16;
/// A method is given up after this many time-outs, since it will not be proved anyway.
const UNDECIDED_LIMIT: usize = 2;

/// A finding, and the classes whose proofs it spoils beside that of the method itself.
#[derive(Clone)]
pub(crate) struct Failure<'a> {
    pub(crate) classes: Vec<ClassRef<'a>>,
    pub(crate) finding: Finding,
}

/// Where a value goes in a counterexample.
#[derive(Clone, Copy)]
enum Section {
    Arguments,
    Locals,
    Fields,
    AtAcquire,
}

impl Site<'_> {
    pub(super) fn line(self) -> Option<u32> {
        let (method, at) = self.instruction?;
        method.method.code.as_ref()?.line(at)
    }

    pub(crate) fn location(self) -> Location {
        let offset = self.instruction.and_then(|(method, at)| {
            Some(method.method.code.as_ref()?.instructions.get(at as usize)?.offset)
        });
        let function =
            self.instruction.map_or(self.class.name.to_string(), |(it, _)| it.to_string());
        let address = offset.map_or(function.clone(), |offset| format!("{function}+{offset}"));
        let line = self.line();
        Location {
            file: self.class.source_path(),
            line,
            function: self.instruction.map(|_| function),
            address: line.is_none().then_some(address),
        }
    }
}

impl<'a> Run<'_, 'a> {
    pub(super) fn discharge(&mut self) -> Vec<Failure<'a>> {
        let mut context = vec![self.always()];
        for &fact in &self.log.assumed {
            context.push(context[context.len() - 1].and(fact));
        }
        let (mut failures, mut reported) = (Vec::new(), HashSet::new());
        let (mut plain, mut undecided) = (HashMap::new(), 0);
        let goals = std::mem::take(&mut self.log.goals);
        let failing =
            |goal: &Goal<'a>| context[goal.assumed].and(goal.state.reach.and(goal.holds.not()));
        for goal in &goals {
            if failing(goal).is_false() {
                continue;
            }
            let key = (goal.site.location(), &goal.problem);
            if reported.contains(&key) {
                continue;
            }
            // Most goals hold wherever they stand, which is a far smaller question.
            let is_plain = *plain.entry(goal.holds).or_insert_with(|| {
                !goal.holds.is_false()
                    && goal.kind == Obligation::Access
                    && self.prover.check(goal.holds.not(), &[]) == Answer::Impossible
            });
            if is_plain {
                continue;
            }
            if undecided == UNDECIDED_LIMIT {
                let reason = "the solver had given up on other obligations of the method, so this and the rest were not tried";
                failures.push(self.failure(goal, Some(reason.to_owned()), None));
                break;
            }
            let values = self.values_to_show(goal);
            let shown: Vec<Term<'a>> =
                values.iter().map(|it| it.2.term).chain([goal.state.thrown_at]).collect();
            let (reason, example) = match self.prover.check(failing(goal), &shown) {
                Answer::Impossible => continue,
                Answer::Unknown(reason) => {
                    undecided += 1;
                    (Some(reason), None)
                }
                Answer::Possible(numbers) => {
                    let is_numeric =
                        !matches!(goal.kind, Obligation::Access | Obligation::WellFormed);
                    let doubt =
                        goal.doubt.clone().or_else(|| goal.holds.doubt().filter(|_| is_numeric));
                    (doubt, Some(counterexample(&values, &numbers)))
                }
            };
            reported.insert(key);
            failures.push(self.failure(goal, reason, example));
        }
        failures
    }

    fn failure(
        &self,
        goal: &Goal<'a>,
        reason: Option<String>,
        example: Option<Counterexample>,
    ) -> Failure<'a> {
        let is_refuted = reason.is_none() && goal.kind != Obligation::Unmodelled;
        let mut location = goal.site.location();
        if let Some(place) = goal.place.as_ref().filter(|_| goal.site.instruction.is_none()) {
            let (file, line) = (Some(place.source.path.clone()), u32::try_from(place.line()).ok());
            location = Location { file, line, ..Location::default() };
        }
        let finding = Finding {
            result: if is_refuted { Outcome::Refuted } else { Outcome::NotProved },
            reason,
            entry: self.frames.first().map(|frame| frame.method.to_string()),
            clause: goal.place.as_ref().map(|place| place.text()),
            defined_at: goal
                .place
                .as_ref()
                .map(|place| format!("{}:{}", place.source.path, place.line())),
            counterexample: example,
            advice: goal.advice.clone(),
            ..Finding::new(goal.kind, goal.problem.clone(), location)
        };
        let classes = goal.about.map(|(class, _)| class).into_iter().chain([goal.site.class]);
        Failure {
            classes: classes.filter(|&class| self.model.is_subject(class)).collect(),
            finding,
        }
    }

    fn values_to_show(&mut self, goal: &Goal<'a>) -> Vec<(Section, String, Value<'a>)> {
        let (mut values, mut about) = (Vec::new(), goal.about);
        if let Some(frame) = self.frames.first() {
            let mut arguments = frame.arguments.iter().copied();
            let this = (!frame.method.is_static()).then(|| arguments.next()).flatten();
            about = about.or(this.map(|this| (frame.method.class, this.term)));
            let named = self.parameter_names(frame.method).into_iter().zip(arguments);
            values.extend(named.map(|(name, value)| (Section::Arguments, name, value)));
        }
        if let Some((method, at)) = goal.site.instruction {
            for (name, value) in self.local_names(method, &goal.state, at) {
                let is_shown = values.iter().any(|it| it.1 == name && it.2.term == value.term);
                if !is_shown && !name.starts_with("local") {
                    values.push((Section::Locals, name, value));
                }
            }
        }
        if let Some((class, object)) = about {
            let now = self.fields_to_show(goal.state.heap, class, object);
            let earlier = goal.state.acquired.map(|heap| self.fields_to_show(heap, class, object));
            let changed = earlier.into_iter().flatten().filter(|field| !now.contains(field));
            values.extend(changed.map(|(name, value)| (Section::AtAcquire, name, value)));
            values.extend(now.into_iter().map(|(name, value)| (Section::Fields, name, value)));
        }
        values.retain(|(.., value)| !matches!(value.ty, Type::Float | Type::Double));
        values
    }

    fn fields_to_show(
        &mut self,
        heap: Version,
        class: ClassRef<'a>,
        object: Term<'a>,
    ) -> Vec<(String, Value<'a>)> {
        let is_static = object == self.class_object(class);
        let fields = class
            .fields()
            .filter(|it| it.is_static() == is_static && !it.field.flags.is_synthetic());
        let mut values = Vec::new();
        for field in fields.filter(|&it| self.model.kind(it) != FieldKind::Free).take(FIELD_LIMIT) {
            let Ok(value) = self.field_value(heap, field, Some(Value::new(object, class.ty())))
            else {
                continue;
            };
            let (suffix, cell) = match value.content {
                _ if field.ty().element().is_some() => (".length", Key::Length.of(value.term)),
                Some(_) => (".size()", element(value.term, self.terms.int(SIZE))),
                None if value.is_reference() && self.model.kind(field) == FieldKind::Constant => {
                    continue;
                }
                None => {
                    values.push((field.name().to_owned(), value));
                    continue;
                }
            };
            let number = value.term.is(0).choose(self.terms.int(-1), self.heap.read(heap, cell));
            values.push((format!("{}{suffix}", field.name()), Value::new(number, Type::Void)));
        }
        values
    }
}

/// `numbers` ends with the line of an exception. A value of no type is a length, or -1 for null.
fn counterexample(values: &[(Section, String, Value<'_>)], numbers: &[i128]) -> Counterexample {
    let thrown_at =
        numbers.last().and_then(|&line| u32::try_from(line).ok()).filter(|&line| line > 0);
    let mut example = Counterexample { exception_at_line: thrown_at, ..Counterexample::default() };
    for ((section, name, value), &number) in values.iter().zip(numbers) {
        let (name, text) = match value.ty {
            Type::Void if number < 0 => (name.split('.').next().unwrap_or(name), "null".to_owned()),
            Type::Boolean => (&name[..], (number != 0).to_string()),
            _ if value.is_reference() => {
                (&name[..], if number == 0 { "null" } else { "an object" }.to_owned())
            }
            _ => (&name[..], number.to_string()),
        };
        let section = match section {
            Section::Arguments => &mut example.arguments,
            Section::Locals => &mut example.locals,
            Section::Fields => &mut example.fields,
            Section::AtAcquire => &mut example.fields_at_acquire,
        };
        section.insert(name.to_owned(), text);
    }
    example
}
