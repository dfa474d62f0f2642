//! Sets of locations: footprints, frames, and what `reads` and `writes` list.

use super::{
    eval::{Evaluator, Notes, Scope, mistake},
    functions::{before_scope, old_scope},
    heap::{Location, Slot, Version, contains},
    run::{Run, Step},
    state::{Hold, Value},
};
use crate::{
    model::{FieldKind, Part},
    program::FieldRef,
    smt::Term,
    spec::{Expr, ExprKind},
};

#[derive(Clone)]
pub(super) struct Set<'a> {
    members: Vec<Location<'a>>,
    /// When it has every location.
    is_universe: Term<'a>,
}

impl<'a> Set<'a> {
    /// When the set has the location, or there is no such location.
    pub(super) fn covers(&self, location: &Location<'a>) -> Term<'a> {
        location.when.implies(self.is_universe.or(contains(
            &self.members,
            location.object,
            location.slot,
        )))
    }

    fn only_if(self, condition: Term<'a>) -> Self {
        let narrow = |member: Location<'a>| Location { when: condition.and(member.when), ..member };
        let members = self.members.into_iter().map(narrow).collect();
        Self { members, is_universe: condition.and(self.is_universe) }
    }

    fn union(self, other: Self) -> Self {
        let is_universe = self.is_universe.or(other.is_universe);
        Self { members: [self.members, other.members].concat(), is_universe }
    }
}

impl<'a> Run<'_, 'a> {
    /// The members of a footprint or a `writes` list.
    pub(super) fn locations(
        &mut self,
        parts: &[Part<'a>],
        scope: &Scope<'a>,
    ) -> Step<'a, (Vec<Location<'a>>, Notes<'a>)> {
        let (mut evaluator, mut members) = (self.evaluator(), Vec::new());
        for &part in parts {
            match part {
                Part::Written(set) => members.extend(evaluator.finite_set(set, scope)?),
                Part::Field(field) => {
                    members.extend(evaluator.field_location(field, scope.this, scope))
                }
                Part::Content(field) => {
                    let object = evaluator.run.field_value(scope.heap, field, scope.this)?.term;
                    let name = format!("the content of {field}");
                    members.push(Location {
                        when: object.is(0).not(),
                        object,
                        slot: Slot::Content,
                        name,
                    });
                }
            }
        }
        Ok((members, evaluator.notes))
    }

    /// When this thread has the access that holding the lock gives.
    pub(super) fn has_footprint(&mut self, heap: Version, hold: Hold<'a>) -> Step<'a, Term<'a>> {
        let mut has = self.always();
        for Location { when, object, slot, .. } in self.footprint(heap, hold)? {
            has = has.and(when.implies(self.heap.may(heap, hold.mode, object, slot)));
        }
        Ok(has)
    }
}

impl<'a> Evaluator<'_, '_, 'a> {
    pub(super) fn finite_set(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Vec<Location<'a>>> {
        let set = self.set(expression, scope)?;
        if !set.is_universe.is_false() {
            return Err(mistake(expression, "`universe` can stand only in `reads`", ""));
        }
        Ok(set.members)
    }

    pub(super) fn union(&mut self, parts: &'a [Expr], scope: &Scope<'a>) -> Step<'a, Set<'a>> {
        let empty = Set { members: Vec::new(), is_universe: self.run.never() };
        parts.iter().try_fold(empty, |so_far, part| Ok(so_far.union(self.set(part, scope)?)))
    }

    pub(super) fn set(&mut self, expression: &'a Expr, scope: &Scope<'a>) -> Step<'a, Set<'a>> {
        let members = match &expression.kind {
            ExprKind::Name(name) if name == "universe" => {
                return Ok(Set { members: Vec::new(), is_universe: self.run.always() });
            }
            ExprKind::Set(parts) => return self.union(parts, scope),
            ExprKind::Binary("+", a, b) => {
                return Ok(self.set(a, scope)?.union(self.set(b, scope)?));
            }
            ExprKind::Choice(test, a, b) => {
                let test = self.condition(test, scope)?;
                let a = self.set(a, &scope.given(test))?.only_if(test);
                return Ok(a.union(self.set(b, &scope.given(test.not()))?.only_if(test.not())));
            }
            ExprKind::Field(object, name) if name == "*" => {
                let object = self.target(object, scope)?;
                let classes =
                    self.run.program.class_of(object.ty).map(|it| self.run.program.chain(it));
                let fields = classes.into_iter().flatten().flat_map(|class| class.fields());
                let fields = fields.filter(|field| !field.is_static());
                fields.filter_map(|field| self.field_location(field, Some(object), scope)).collect()
            }
            ExprKind::Name(name) if scope.named(name).is_some() => {
                return Err(mistake(
                    expression,
                    format!("`{name}` is a variable, and no location"),
                    "write `this.` before a field",
                ));
            }
            ExprKind::Name(_) | ExprKind::Field(..) => {
                let (field, object) = self.field(expression, scope)?;
                self.kind(field, expression)?;
                self.field_location(field, object, scope).into_iter().collect()
            }
            _ if let Some(inner) = expression.argument_of("elems") => {
                let object = self.container(inner, scope)?.term;
                let name = format!("the content of `{}`", inner.place.text());
                vec![Location { when: object.is(0).not(), object, slot: Slot::Content, name }]
            }
            _ if let Some(inner) = expression.argument_of("old") => {
                return self.set(inner, &old_scope(expression, scope)?);
            }
            _ if let Some(inner) = expression.argument_of("before") => {
                return self.set(inner, &before_scope(expression, scope)?);
            }
            ExprKind::Call(object, name, arguments) => {
                let callee = self.callee(object.as_deref(), arguments, scope)?;
                let found = self.definition(callee.class, name).filter(|(_, it)| it.is_frame);
                let missing = || {
                    mistake(expression, format!("{} has no frame `{name}`", callee.class.name), "")
                };
                let (class, definition) = found.ok_or_else(missing)?;
                let inner = self.expand(expression, class, definition, &callee, scope)?;
                return self.set(&definition.body, &inner);
            }
            _ => {
                let hint =
                    "a set is a field, `elems(array)`, `object.*`, a frame, or several in braces";
                return Err(mistake(expression, "expected a set of locations", hint));
            }
        };
        Ok(Set { members, is_universe: self.run.never() })
    }

    /// `None` for a field that needs no access.
    fn field_location(
        &self,
        field: FieldRef<'a>,
        object: Option<Value<'a>>,
        scope: &Scope<'a>,
    ) -> Option<Location<'a>> {
        let object = object.filter(|_| !field.is_static());
        let is_there = object.is_none_or(|it| scope.this.is_some_and(|this| this.term == it.term));
        let object = self.owner(field, object);
        let when = self.run.terms.bool(is_there).or(object.is(0).not());
        let location = Location { when, object, slot: Slot::Field(field), name: field.to_string() };
        (self.run.model.kind(field) == FieldKind::Tracked).then_some(location)
    }

    /// An array or a collection whose content the proof follows.
    pub(super) fn container(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let value = self.reference(expression, scope)?;
        let is_variable =
            matches!(&expression.kind, ExprKind::Name(name) if scope.named(name).is_some());
        if value.content.is_none() && !is_variable && value.term.constant() != Some(0) {
            let hint = "name a variable, or a field whose `elems` some footprint or `acc` lists";
            return Err(mistake(expression, "the content of this is not followed", hint));
        }
        Ok(value)
    }
}
