//! Calls in contracts: the built-in functions, predicates, and pure methods.
//!
//! A predicate or a pure method stands for its body. So what it depends on is exactly what that
//! body reads, and a caller needs no axioms to know that a write elsewhere leaves it unchanged.

use contractmon_classfile::Type;

use super::{
    eval::{Claim, Evaluator, Scope, mistake, truth},
    heap::{Location, SIZE, Slot, contains, element},
    run::Step,
    state::{Hold, Origin, State, Value},
};
use crate::{
    model::Mode,
    program::{ClassRef, MethodRef},
    smt::Term,
    spec::{Definition, Expr},
};

/// What a call in a contract names.
pub(super) struct Callee<'a> {
    pub(super) class: ClassRef<'a>,
    pub(super) receiver: Option<Value<'a>>,
    pub(super) arguments: Vec<Value<'a>>,
}

impl<'a> Evaluator<'_, '_, 'a> {
    pub(super) fn call(
        &mut self,
        whole: &'a Expr,
        object: Option<&'a Expr>,
        name: &str,
        arguments: &'a [Expr],
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        match (object, arguments) {
            (None, [argument])
                if let Some(value) = self.built_in(whole, name, argument, scope)? =>
            {
                return Ok(value);
            }
            (Some(object), []) if name == "size" || name == "isEmpty" => {
                let ty = self.run.object(object, scope)?.ty;
                if self.run.program.class_of(ty).is_none() {
                    let collection = self.container(object, scope)?.term;
                    self.notes.non_null.push(scope.guard.implies(collection.is(0).not()));
                    self.read(scope, collection, Slot::Content, whole)?;
                    let size = self
                        .run
                        .heap
                        .read(scope.heap, element(collection, self.run.terms.int(SIZE)));
                    return Ok(if name == "size" {
                        Value::new(size, Type::Int)
                    } else {
                        truth(size.is(0))
                    });
                }
            }
            _ => {}
        }
        let callee = self.callee(object, arguments, scope)?;
        match self.definition(callee.class, name) {
            Some((_, definition)) if definition.is_frame => {
                Err(mistake(whole, format!("`{name}` is a frame, and a set cannot stand here"), ""))
            }
            Some((class, definition)) => {
                let inner = self.expand(whole, class, definition, &callee, scope)?;
                Ok(truth(self.condition(&definition.body, &inner)?))
            }
            None => self.call_pure(whole, name, &callee, scope),
        }
    }

    /// `None` if no built-in function has this name.
    pub(super) fn built_in(
        &mut self,
        whole: &'a Expr,
        name: &str,
        argument: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Option<Value<'a>>> {
        let terms = self.run.terms;
        let holds = match name {
            "old" => return self.value(argument, &old_scope(whole, scope)?).map(Some),
            "before" => return self.value(argument, &before_scope(whole, scope)?).map(Some),
            "acc" | "read" => {
                let mode = if name == "acc" { Mode::Write } else { Mode::Read };
                let mut holds = terms.bool(true);
                for location in self.finite_set(argument, scope)? {
                    let may = self.run.heap.may(scope.heap, mode, location.object, location.slot);
                    holds = holds.and(location.when.implies(may));
                    self.notes.claims.push(Claim { location, mode, guard: scope.guard });
                }
                holds
            }
            "shared" => {
                let object = self.target(argument, scope)?;
                self.run.is_shared(scope.heap, object)
            }
            "locked" | "read_locked" if !scope.knows_locks => {
                let hint = "it may be a conjunct of `requires`, or stand in `ensures` or a loop's invariant";
                return Err(mistake(whole, format!("`{name}` cannot stand here"), hint));
            }
            "locked" | "read_locked" => {
                let holds = self.holds(argument, name == "read_locked", scope)?;
                let counts: Vec<_> =
                    holds.iter().map(|&it| self.run.count(scope.heap, it)).collect();
                terms.all(counts.into_iter().map(|count| count.at_least(1)))
            }
            "fresh" | "fresh_or_old" => {
                self.freshness(whole, argument, name == "fresh_or_old", scope)?
            }
            _ => return Ok(None),
        };
        Ok(Some(truth(holds)))
    }

    /// The locks that `locked(lock)` speaks of.
    pub(super) fn holds(
        &mut self,
        lock: &'a Expr,
        for_reading: bool,
        scope: &Scope<'a>,
    ) -> Step<'a, Vec<Hold<'a>>> {
        let value = self.target(lock, scope)?;
        let is_explicit =
            value.ty.class_name().is_some_and(|class| crate::jdk::is_explicit_lock(&class));
        let holds = self.run.locks_of(value, is_explicit).unwrap_or_default();
        if holds.is_empty() {
            let hint = "say what it protects, as in `protects count by lock;`";
            return Err(mistake(
                lock,
                format!("`{}` is no lock with a footprint", lock.place.text()),
                hint,
            ));
        }
        Ok(holds
            .into_iter()
            .map(|it| if for_reading { Hold { mode: Mode::Read, ..it } } else { it })
            .collect())
    }

    fn freshness(
        &mut self,
        whole: &Expr,
        set: &'a Expr,
        or_old: bool,
        scope: &Scope<'a>,
    ) -> Step<'a, Term<'a>> {
        let earlier = if scope.before.is_some() {
            before_scope(whole, scope)?
        } else {
            old_scope(whole, scope)?
        };
        let newest = scope.old.map_or(0, |(_, newest)| newest);
        let old = if or_old { self.finite_set(set, &earlier)? } else { Vec::new() };
        let terms = self.run.terms;
        let is_allowed = |Location { when, object, slot, .. }| {
            let is_made = terms.any(scope.new_object.map(|made| made.equals(object)));
            when.implies(object.at_least(newest).not().or(is_made).or(contains(&old, object, slot)))
        };
        Ok(terms.all(self.finite_set(set, scope)?.into_iter().map(is_allowed)))
    }

    pub(super) fn callee(
        &mut self,
        object: Option<&'a Expr>,
        arguments: &'a [Expr],
        scope: &Scope<'a>,
    ) -> Step<'a, Callee<'a>> {
        let (class, receiver) = match object {
            None => (scope.class, scope.this),
            Some(object) if let Some(class) = self.class_named(object, scope) => (class, None),
            Some(object) => {
                let value = self.target(object, scope)?;
                let unknown =
                    || mistake(object, format!("{} is not among the classes given", value.ty), "");
                (self.run.program.class_of(value.ty).ok_or_else(unknown)?, Some(value))
            }
        };
        let arguments =
            arguments.iter().map(|each| self.value(each, scope)).collect::<Step<_>>()?;
        Ok(Callee { class, receiver, arguments })
    }

    pub(super) fn definition(
        &self,
        class: ClassRef<'a>,
        name: &str,
    ) -> Option<(ClassRef<'a>, &'a Definition)> {
        self.run.program.supertypes(class).into_iter().find_map(|class| {
            let spec = self.run.model.specs.get(&class)?;
            Some((class, spec.definitions.iter().find(|each| each.name.text == name)?))
        })
    }

    /// The scope of a definition's body, once its preconditions have been noted.
    pub(super) fn expand(
        &mut self,
        whole: &Expr,
        class: ClassRef<'a>,
        definition: &'a Definition,
        callee: &Callee<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Scope<'a>> {
        let name = definition.name.text.as_str();
        if callee.arguments.len() != definition.parameters.len() {
            return Err(mistake(
                whole,
                format!("`{name}` takes {} arguments", definition.parameters.len()),
                "",
            ));
        }
        let mut inner = self.inner_scope(class, name, callee, scope)?;
        let names = definition.parameters.iter().map(|each| each.name.clone());
        inner.names = names.zip(callee.arguments.iter().copied()).collect();
        for precondition in &definition.clauses.requires {
            self.need_precondition(whole, precondition, &inner)?;
        }
        Ok(inner)
    }

    fn inner_scope(
        &mut self,
        class: ClassRef<'a>,
        name: &'a str,
        callee: &Callee<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Scope<'a>> {
        // One name may be met again on another object, as when a wrapper's `inv` uses its part's.
        if scope.expanding.iter().filter(|&&each| each == name).count() > 3 {
            return Err(self.run.unmodelled(format!("`{name}` is recursive")));
        }
        let this =
            callee.receiver.map(|it| Value { ty: class.ty(), origin: Origin::Unknown, ..it });
        let expanding = [&scope.expanding[..], &[name]].concat();
        let (guard, quantifiers) = (scope.guard, scope.quantifiers);
        Ok(Scope { guard, quantifiers, expanding, ..Scope::new(self.run, class, this, scope.heap) })
    }

    fn need_precondition(
        &mut self,
        whole: &Expr,
        precondition: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a> {
        let holds = self.run.formula(precondition, scope)?.0;
        self.need(
            scope,
            holds,
            whole,
            &format!("requires `{}`, which may not hold", precondition.place.text()),
        );
        Ok(())
    }

    fn pure_method(
        &self,
        whole: &Expr,
        name: &str,
        callee: &Callee<'a>,
    ) -> Step<'a, MethodRef<'a>> {
        let (program, model) = (self.run.program, self.run.model);
        let fits = |method: &MethodRef<'a>| {
            let types = method.method.0.signature().parameters;
            let is_alike = |(&ty, argument): (&Type<'a>, &Value<'a>)| {
                Value { ty, ..*argument }.is_reference() == argument.is_reference()
            };
            method.name() == name
                && types.len() == callee.arguments.len()
                && types.iter().zip(&callee.arguments).all(is_alike)
                && (method.is_static() || callee.receiver.is_some())
                && !method.method.flags.is_bridge()
                && model.contracts.get(method).is_some_and(|contract| contract.is_pure())
        };
        let found =
            program.supertypes(callee.class).into_iter().flat_map(ClassRef::methods).find(fits);
        let method = found.ok_or_else(|| {
            let message = format!(
                "{} has no predicate or pure method `{name}` for these arguments",
                callee.class.name
            );
            mistake(whole, message, format!("a method is declared pure by `pure {name};`"))
        })?;
        if method.method.code.is_none() || !program.overriders(callee.class, method).is_empty() {
            return Err(self
                .run
                .unmodelled(format!("a contract calls {method}, which is overridden")));
        }
        Ok(method)
    }

    fn call_pure(
        &mut self,
        whole: &'a Expr,
        name: &str,
        callee: &Callee<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let method = self.pure_method(whole, name, callee)?;
        let receiver = callee.receiver.filter(|_| !method.is_static());
        let signature = method.method.0.signature();
        let typed =
            callee.arguments.iter().zip(signature.parameters).map(|(&it, ty)| Value { ty, ..it });
        let arguments: Vec<Value<'a>> = receiver.into_iter().chain(typed).collect();
        let contract = self.run.model.contracts[&method];
        let names = self.run.contract_scope(method, contract, &arguments, scope.heap).names;
        let inner =
            Scope { names, ..self.inner_scope(contract.class, method.name(), callee, scope)? };
        let inner = Scope { knows_locks: true, ..inner };
        contract.requires().try_for_each(|each| self.need_precondition(whole, each, &inner))?;

        // The body runs on its own, and leaves nothing in the run but what is noted here.
        let run = &mut *self.run;
        let (mark, state) = (run.log.mark(), run.blank_state(scope.heap));
        let saved = (std::mem::replace(&mut run.is_pure, true), run.read_limit.take());
        let ends = run.follow(state, method, &arguments, false);
        (run.is_pure, run.read_limit) = saved;
        let (goals, reads) =
            (run.log.goals.split_off(mark.goals), run.log.reads.split_off(mark.reads));
        run.log.rewind(mark);
        run.rely_on(method.class);
        let (returned, thrown) = ends?;
        for goal in goals {
            self.need(
                scope,
                goal.state.reach.implies(goal.holds),
                whole,
                &format!("fails, as {}", goal.problem),
            );
        }
        thrown.inspect(|State { reach, .. }| self.need(scope, reach.not(), whole, "may throw"));
        self.notes
            .reads
            .extend(reads.into_iter().map(|it| Location { when: scope.guard.and(it.when), ..it }));
        let result = returned.and_then(|state| state.stack.first().copied());
        let result =
            result.ok_or_else(|| mistake(whole, format!("{method} returns no value"), ""))?;
        Ok(Value { ty: signature.result, ..result })
    }
}

pub(super) fn old_scope<'a>(whole: &Expr, scope: &Scope<'a>) -> Step<'a, Scope<'a>> {
    let misplaced =
        || mistake(whole, "there is no earlier state here", "this belongs in `ensures`");
    Ok(Scope { heap: scope.old.ok_or_else(misplaced)?.0, ..scope.clone() })
}

pub(super) fn before_scope<'a>(whole: &Expr, scope: &Scope<'a>) -> Step<'a, Scope<'a>> {
    let before =
        scope.before.as_deref().ok_or_else(|| mistake(whole, "`before` belongs in a loop", ""))?;
    let bound = &scope.names[scope.names.len().saturating_sub(scope.quantifiers as usize)..];
    Ok(Scope { heap: before.heap, names: [&before.names, bound].concat(), ..scope.clone() })
}
