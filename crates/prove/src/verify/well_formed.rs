//! The checks on a class's contract that belong to no method.
//!
//! An invariant and a footprint must read nothing outside that footprint. Otherwise a thread with
//! no lock could change what they say while the lock is free.

use contractmon_classfile::Type;

use super::{
    arithmetic::OBJECT,
    eval::{Notes, Scope},
    heap::{Location, contains},
    locks::Occasion,
    run::{Run, Step},
    state::{Hold, State},
};
use crate::{
    model::{FieldKind, Lock, Mode, Part},
    report::Obligation,
    spec::{Definition, Expr},
};

/// Which part of a class's contract to check. Each gets a run of its own.
#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    Monitor(Lock<'a>, Mode),
    Definition(&'a Definition),
    /// The static fields of a class that has no initializer.
    Defaults,
}

impl<'a> Run<'_, 'a> {
    pub(super) fn check_item(&mut self, item: Item<'a>) -> Step<'a> {
        let heap = self.heap.start(matches!(item, Item::Definition(_)));
        let mut state = self.blank_state(heap);
        let class_object = self.class_object(self.class);
        match item {
            Item::Monitor(lock, mode) => {
                let owner = if lock.is_static {
                    class_object
                } else {
                    self.any_object(&state, lock.class).term
                };
                self.check_monitor(&state, Hold { lock, owner, mode })
            }
            Item::Definition(definition) => self.check_definition(&state, definition),
            Item::Defaults => {
                self.start_building(&mut state, class_object, self.class);
                let occasion = Occasion::certain("when the class is initialized");
                self.publish(&mut state, (class_object, self.class), self.always(), occasion)
            }
        }
    }

    fn check_monitor(&mut self, state: &State<'a>, hold: Hold<'a>) -> Step<'a> {
        let scope = self.invariant_scope(state.heap, hold)?;
        let (footprint, notes) = self.locations(&self.footprint_parts(hold), &scope)?;
        for conjunct in self.invariants(hold).0 {
            let (holds, notes) = self.formula(conjunct, &scope)?;
            for claim in &notes.claims {
                let is_inside = claim.guard.implies(covers(&footprint, &claim.location));
                let problem = format!(
                    "the invariant claims {}, which is not in the footprint",
                    claim.location.name
                );
                self.ill_formed(state, is_inside, &problem, conjunct);
            }
            self.require_defined(state, notes);
            self.assume(state, holds);
        }
        self.require_defined(state, notes);
        for part in self.footprint_parts(hold) {
            if let Part::Content(field) = part
                && self.model.kind(field) != FieldKind::Constant
            {
                let has_field = contains(&footprint, hold.owner, super::heap::Slot::Field(field));
                let problem =
                    format!("`{}` guards the content of {field}, but not the field", hold.lock);
                self.require(state, Obligation::Unmodelled, has_field, problem);
            }
        }
        let reader = Hold { mode: Mode::Read, ..hold };
        if hold.mode == Mode::Write && self.invariants(reader).1 == Mode::Read {
            self.check_readers_part(state, reader, &footprint)?;
        }
        Ok(())
    }

    /// What readers get and may assume must follow from what a writer leaves.
    fn check_readers_part(
        &mut self,
        state: &State<'a>,
        reader: Hold<'a>,
        whole: &[Location<'a>],
    ) -> Step<'a> {
        for (conjunct, holds) in self.invariant(state.heap, reader)? {
            let problem =
                format!("the invariant does not imply the readers' `{}`", conjunct.place.text());
            self.ill_formed(state, holds, &problem, conjunct);
        }
        let scope = self.monitor_scope(state.heap, reader);
        for part in self.footprint_parts(reader) {
            let Part::Written(set) = part else { continue };
            for location in self.locations(&[part], &scope)?.0 {
                let problem =
                    format!("readers get {}, which is not in the footprint", location.name);
                self.ill_formed(state, covers(whole, &location), &problem, set);
            }
        }
        Ok(())
    }

    fn check_definition(&mut self, state: &State<'a>, definition: &'a Definition) -> Step<'a> {
        let this = self.any_object(state, self.class);
        let mut scope = Scope::new(self, self.class, Some(this), state.heap);
        for parameter in &definition.parameters {
            let ty = match parameter.type_name.as_deref() {
                None | Some("int") => Type::Int,
                Some("long") => Type::Long,
                Some("boolean") => Type::Boolean,
                Some(name) => self
                    .program
                    .classes
                    .iter()
                    .find(|it| it.is_called(name))
                    .map_or(OBJECT, |it| it.ty()),
            };
            scope.names.push((parameter.name.clone(), self.arbitrary(ty, None)));
        }
        for precondition in &definition.clauses.requires {
            let (holds, notes) = self.formula(precondition, &scope)?;
            self.require_defined(state, notes);
            self.assume(state, holds);
        }
        let mut evaluator = self.evaluator();
        if definition.is_frame {
            evaluator.set(&definition.body, &scope)?;
        } else {
            evaluator.condition(&definition.body, &scope)?;
        }
        let notes = evaluator.notes;
        // One with no clauses is a mere abbreviation, and is checked where it is used.
        if definition.clauses.requires.is_empty() && definition.clauses.reads.is_none() {
            return Ok(());
        }
        if let Some(reads) = &definition.clauses.reads {
            self.check_reads(state, definition, reads, &scope, &notes)?;
        }
        self.require_defined(state, notes);
        Ok(())
    }

    fn check_reads(
        &mut self,
        state: &State<'a>,
        definition: &'a Definition,
        reads: &'a [Expr],
        scope: &Scope<'a>,
        notes: &Notes<'a>,
    ) -> Step<'a> {
        let mut evaluator = self.evaluator();
        let (allowed, own_notes) = (evaluator.union(reads, scope)?, evaluator.notes);
        self.require_defined(state, own_notes);
        let claims = notes
            .claims
            .iter()
            .map(|it| Location { when: it.guard.and(it.location.when), ..it.location.clone() });
        for location in notes.reads.iter().cloned().chain(claims) {
            let problem = format!(
                "`{}` depends on {}, which is not in its `reads`",
                definition.name.text, location.name
            );
            self.require(state, Obligation::Reads, allowed.covers(&location), problem)
                .stated_at(&definition.name.place);
        }
        Ok(())
    }

    fn ill_formed(
        &mut self,
        state: &State<'a>,
        holds: crate::smt::Term<'a>,
        problem: &str,
        at: &Expr,
    ) {
        let problem = format!("the contract is ill formed: {problem}");
        self.require(state, Obligation::WellFormed, holds, problem).stated_at(&at.place);
    }
}

fn covers<'a>(set: &[Location<'a>], location: &Location<'a>) -> crate::smt::Term<'a> {
    location.when.implies(contains(set, location.object, location.slot))
}
