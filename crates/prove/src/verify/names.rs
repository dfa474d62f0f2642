//! The fields and classes that a contract names.

use contractmon_classfile::Type;

use super::{
    arithmetic::range,
    eval::{Evaluator, Scope, mistake},
    heap::{Key, Location, Slot},
    run::Step,
    state::Value,
};
use crate::{
    model::{FieldKind, Mode},
    program::{ClassRef, FieldRef},
    smt::Term,
    spec::{Expr, ExprKind},
};

impl<'a> Evaluator<'_, '_, 'a> {
    pub(super) fn member(
        &mut self,
        whole: &'a Expr,
        object: &'a Expr,
        name: &str,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let limits = match object.last_name() {
            Some("Integer") => range(Type::Int).zip(Some(Type::Int)),
            Some("Long") => range(Type::Long).zip(Some(Type::Long)),
            _ => None,
        };
        match (name, limits) {
            ("MIN_VALUE", Some(((value, _), ty))) | ("MAX_VALUE", Some(((_, value), ty))) => {
                return Ok(Value::new(self.run.terms.int(value), ty));
            }
            ("length" | "shared" | "locked", _) => {
                let ty = self.run.object(object, scope)?.ty;
                let class = self.run.program.class_of(ty);
                if name == "length" && ty.element().is_some() {
                    let array = self.target(object, scope)?.term;
                    return Ok(Value::new(
                        self.run.heap.read(scope.heap, Key::Length.of(array)),
                        Type::Int,
                    ));
                } else if class.and_then(|it| self.run.program.field_named(it, name)).is_none()
                    && let Some(value) = self.built_in(whole, name, object, scope)?
                {
                    return Ok(value);
                }
            }
            _ => {}
        }
        self.read_field(whole, scope)
    }

    /// The class that a name stands for, if no variable or field has that name.
    pub(super) fn class_named(&self, expression: &Expr, scope: &Scope<'a>) -> Option<ClassRef<'a>> {
        let ExprKind::Name(name) = &expression.kind else { return None };
        let program = self.run.program;
        if name == "this"
            || scope.named(name).is_some()
            || program.field_named(scope.class, name).is_some()
        {
            return None;
        }
        let fitting = program.classes.iter().copied().filter(|class| class.is_called(name));
        fitting.min_by_key(|class| class.package() != scope.class.package())
    }

    /// The field that `name` or `object.name` means, and its object.
    pub(super) fn field(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, (FieldRef<'a>, Option<Value<'a>>)> {
        let (class, object, name) = match &expression.kind {
            ExprKind::Name(name) => (scope.class, scope.this, name),
            ExprKind::Field(object, name) if let Some(class) = self.class_named(object, scope) => {
                (class, None, name)
            }
            ExprKind::Field(object, name) => {
                let value = self.target(object, scope)?;
                let unknown =
                    || mistake(object, format!("{} is not among the classes given", value.ty), "");
                (self.run.program.class_of(value.ty).ok_or_else(unknown)?, Some(value), name)
            }
            _ => return Err(mistake(expression, "expected a field", "")),
        };
        let Some(field) = self.run.program.field_named(class, name) else {
            let variables = scope.names.iter().map(|(name, _)| name.as_str());
            let fields = class.fields().map(FieldRef::name);
            let known: Vec<&str> = variables
                .filter(|_| matches!(expression.kind, ExprKind::Name(_)))
                .chain(fields)
                .collect();
            let hint = format!(
                "known here: {}. Name parameters as in `method put(item)`; locals need `javac -g`",
                known.join(", ")
            );
            return Err(mistake(expression, format!("{} has no field `{name}`", class.name), hint));
        };
        if object.is_none() && !field.is_static() {
            return Err(mistake(
                expression,
                format!("{field} needs an object, and there is none here"),
                "",
            ));
        }
        Ok((field, object.filter(|_| !field.is_static())))
    }

    pub(super) fn owner(&self, field: FieldRef<'a>, object: Option<Value<'a>>) -> Term<'a> {
        object.map_or_else(|| self.run.class_object(field.class), |object| object.term)
    }

    /// Fails for a field that the proof does not follow.
    pub(super) fn kind(&self, field: FieldRef<'a>, expression: &Expr) -> Step<'a, FieldKind> {
        match self.run.model.kind(field) {
            FieldKind::Free if field.field.flags.is_volatile() => {
                let hint = "list it in `protects`, so that only a holder of the lock may write it";
                Err(mistake(
                    expression,
                    format!("{field} is volatile, and can change at any time"),
                    hint,
                ))
            }
            FieldKind::Free => {
                let hint =
                    format!("add `class {} {{ }}`, so that its uses are checked", field.class.name);
                Err(mistake(
                    expression,
                    format!("{field} belongs to a class that is not being proved"),
                    hint,
                ))
            }
            kind => Ok(kind),
        }
    }

    pub(super) fn read_field(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let (field, object) = self.field(expression, scope)?;
        if matches!(field.ty(), Type::Float | Type::Double) {
            return Err(self.run.unmodelled(format!(
                "a contract reads {field}, and floating point is not modelled"
            )));
        }
        if self.kind(field, expression)? == FieldKind::Tracked {
            self.read(scope, self.owner(field, object), Slot::Field(field), expression)?;
        }
        self.run.field_value(scope.heap, field, object)
    }

    pub(super) fn read(
        &mut self,
        scope: &Scope<'a>,
        object: Term<'a>,
        slot: Slot<'a>,
        at: &Expr,
    ) -> Step<'a> {
        let may = self.run.heap.may(scope.heap, Mode::Read, object, slot);
        self.need(scope, may, at, "is read where neither a footprint nor `acc` gives access to it");
        self.notes.reads.push(Location {
            when: scope.guard,
            object,
            slot,
            name: format!("`{}`", at.place.text()),
        });
        Ok(())
    }
}
