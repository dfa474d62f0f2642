//! Java's values as those of a trace.

use contractmon_core::{
    contract::Rule,
    source::Output,
    trace::{Event, Guard, Op, Snapshot},
    value::Value,
};

use super::Translator;
use crate::{
    plan::Position,
    record::{Raw, Record},
};

/// Ids are moved up to where a program's own numbers hardly ever are.
const OBJECTS: u64 = 0x7000_0000_0000;
const STRANGERS: u64 = 0x6000_0000_0000;
const OWN_EQUALS: &str = "one of its keys has its own `equals`, which is never called, so calls with \
    equal keys were paired only if those were one object; key it by a string, a number or an enum";

pub(super) fn object(id: u64) -> Value {
    Value::Int(OBJECTS.wrapping_add(id))
}

impl Translator {
    pub(super) fn value(&mut self, raw: Raw, position: &Position, output: &mut Output) -> Value {
        // The language has one literal for `null`, `0` and `false`. Where it may be asked for, it means
        // null, and elsewhere a boxed zero is equal to a plain one.
        match raw {
            Raw::Unreadable => Value::Unreadable,
            Raw::Null if position.tests_null => Value::Int(0),
            Raw::Null => Value::text("(null)"),
            Raw::Boxed(0) if position.tests_null => Value::text("(boxed 0)"),
            Raw::Number(number) | Raw::Boxed(number) => Value::Int(number),
            Raw::Text(text) => Value::text(text),
            Raw::Object { id: 0, .. } => {
                self.strangers += 1;
                Value::Int(STRANGERS + self.strangers)
            }
            Raw::Object { id, has_own_equals, .. } => {
                let mut value = object(id);
                for &clause in position.key_of.iter().filter(|_| has_own_equals) {
                    match self.plan.contracts.clauses[clause].rule {
                        Rule::Sync { .. } => value = Value::Unreadable,
                        _ => self.give_up_on(clause, OWN_EQUALS, output),
                    }
                }
                value
            }
        }
    }

    pub(super) fn state_guard(&mut self, record: Record, output: &mut Output) {
        let index = usize::from(record.first);
        let Some(clause) = self.plan.contracts.clauses.get(index).map(|own| own.name.clone())
        else {
            return;
        };
        let lock = match record.number() {
            0 => self.lack_lock(index, output),
            id => object(id),
        };
        self.emit(record.thread, Op::Guard(Box::new(Guard { clause, lock })), output);
    }

    fn lack_lock(&mut self, clause: usize, output: &mut Output) -> Value {
        let reason = "its lock was null, or is in no such field, or is a kind of Lock that no `lock` clause describes";
        self.give_up_on(clause, reason, output);
        Value::Unreadable
    }

    pub(super) fn snapshot(&mut self, record: Record, output: &mut Output) {
        let (plan, index) = (self.plan.clone(), usize::from(record.first));
        let Some(clause) = plan.contracts.clauses.get(index) else { return };
        let Rule::Invariant { invariant, .. } = &clause.rule else { return };
        let mut values = record.values().map(|(_, raw)| raw);
        let (Some(Raw::Number(id)), Some(Raw::Number(lock))) = (values.next(), values.next())
        else {
            return drop(self.lack_lock(index, output));
        };
        let fields =
            invariant.fields.iter().zip(values).filter_map(|((field, _), raw)| match raw {
                Raw::Number(number) => Some((field.to_string(), number.cast_signed().into())),
                Raw::Object { id, .. } => {
                    Some((field.to_string(), OBJECTS.wrapping_add(id).into()))
                }
                _ => None,
            });
        let snapshot = Snapshot {
            clause: clause.name.clone(),
            object: object(id),
            lock: object(lock),
            fields: fields.collect(),
            site: self.site(record.second, output),
        };
        if snapshot.fields.len() < invariant.fields.len() {
            let reason = "one of its fields is not there, or is behind a null, or is a floating-point number";
            self.give_up_on(index, reason, output);
        }
        output.event(
            self.pid,
            Event::Thread(self.actor(record.thread), Op::Snapshot(Box::new(snapshot))),
        );
    }
}
