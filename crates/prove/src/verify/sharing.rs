//! How objects pass from one thread to many: construction, escape, `share`, and starting a thread.

use super::{
    heap::{Change, Key, Location, Slot, Version},
    locks::Occasion,
    run::{Run, Step},
    state::{Hold, State, Value},
};
use crate::{
    model::{Contract, Mode},
    program::{ClassRef, MethodRef},
    report::Obligation,
    smt::Term,
};

impl<'a> Run<'_, 'a> {
    /// Starts the construction of an object, or of a class's static fields.
    pub(super) fn start_building(
        &mut self,
        state: &mut State<'a>,
        object: Term<'a>,
        class: ClassRef<'a>,
    ) {
        state.heap = self.heap.change(state.heap, Change::Allocate(object));
        self.heap.store(
            &mut state.heap,
            Key::Building.of(object),
            self.terms.bool(true),
            self.terms.int(1),
        );
        self.built.push((object, class));
    }

    /// No value that comes from elsewhere can be such an object, so its form tells.
    pub(super) fn is_building(&mut self, heap: Version, object: Term<'a>) -> Term<'a> {
        let mut answer = self.never();
        for (built, _) in self.built.clone() {
            let is_it = object.is_literally(built);
            if !is_it.is_false() {
                answer = answer.or(is_it.and(self.heap.flag(heap, Key::Building, built)));
            }
        }
        answer
    }

    /// The locks of an object, or of a class, whose classes are shared by hand or are not.
    fn own_locks(&self, owner: Term<'a>, class: ClassRef<'a>, by_hand: bool) -> Vec<Hold<'a>> {
        let is_static = owner == self.class_object(class);
        let classes = if is_static { vec![class] } else { self.program.chain(class) };
        let locks =
            classes.iter().flat_map(|&class| self.model.monitors(class)).map(|&(lock, _)| lock);
        let is_by_hand = |class| !is_static && self.model.shared_by_hand.contains(&class);
        let locks = locks.filter(|it| it.is_static == is_static && is_by_hand(it.class) == by_hand);
        locks.map(|lock| Hold { lock, owner, mode: Mode::Write }).collect()
    }

    /// Ends an object's construction, and hands each footprint to its lock.
    pub(super) fn publish(
        &mut self,
        state: &mut State<'a>,
        (object, class): (Term<'a>, ClassRef<'a>),
        when: Term<'a>,
        occasion: Occasion<'_>,
    ) -> Step<'a> {
        let when = when.and(self.heap.flag(state.heap, Key::Building, object));
        if when.is_false() {
            return Ok(());
        }
        if self.built.first() == Some(&(object, self.class)) {
            self.check_facts(state, object, when);
        }
        for hold in self.own_locks(object, class, false) {
            if !self.count(state.heap, Hold { mode: Mode::Read, ..hold }).is(0).is_true() {
                return Err(self.unmodelled("an object is published while its read lock is held"));
            }
            // A lock that is held keeps its footprint with this thread, until it is released.
            let is_free = self.count(state.heap, hold).is(0);
            self.give_footprint(state, hold, when.and(is_free), occasion)?;
        }
        for hold in self.own_locks(object, class, true) {
            let is_free = self.count(state.heap, hold).is(0);
            let problem = format!("`{}` is held {}", hold.lock, occasion.when);
            self.require(state, Obligation::Sharing, when.implies(is_free), problem);
        }
        self.heap.store(&mut state.heap, Key::Building.of(object), when, self.terms.int(0));
        Ok(())
    }

    pub(super) fn is_shared(&mut self, heap: Version, object: Value<'a>) -> Term<'a> {
        let class = self.program.class_of(object.ty);
        let is_automatic = class.is_some_and(|class| {
            !self.own_locks(object.term, class, false).is_empty()
                && !self
                    .program
                    .chain(class)
                    .iter()
                    .any(|it| self.model.shared_by_hand.contains(it))
        });
        if is_automatic {
            self.is_building(heap, object.term).not()
        } else {
            self.heap.flag(heap, Key::Shared, object.term)
        }
    }

    /// The paper's `share` statement.
    pub(super) fn share(&mut self, state: &mut State<'a>, object: Value<'a>) -> Step<'a> {
        let class = self.program.class_of(object.ty);
        let class =
            class.ok_or_else(|| self.unmodelled("the class of an object to share is unknown"))?;
        let has_other_locks = |&subtype: &ClassRef<'a>| !self.model.monitors(subtype).is_empty();
        if !object.is_exactly(class) && self.program.subtypes(class).iter().any(has_other_locks) {
            return Err(
                self.unmodelled("an object to share may be of a subclass that has more locks")
            );
        }
        self.transfers = true;
        let is_shared =
            self.is_shared(state.heap, object).or(self.is_building(state.heap, object.term));
        let problem = "an object to share may be null, unfinished or shared already".to_owned();
        let goal = self.require(
            state,
            Obligation::Sharing,
            object.term.is(0).or(is_shared).not(),
            problem,
        );
        goal.about(class, object.term)
            .advise("let its constructor ensure `!shared(this)`, and share it once");
        for hold in self.own_locks(object.term, class, true) {
            self.assume_facts(state, hold.lock.class, hold.owner);
            self.give_footprint(
                state,
                hold,
                self.always(),
                Occasion::certain("when the object is shared"),
            )?;
        }
        self.heap.store(
            &mut state.heap,
            Key::Shared.of(object.term),
            self.terms.bool(true),
            self.terms.int(1),
        );
        Ok(())
    }

    /// Notes that a new object refers to `value`, so that `value` escapes only when that object
    /// does. False if that cannot be followed, and `value` has to escape now.
    pub(super) fn carry(&mut self, carrier: Term<'a>, value: Value<'a>) -> bool {
        let is_new =
            self.built.iter().any(|&(built, _)| built == carrier) || carrier.constant() < Some(0);
        if carrier.constant().is_none()
            || !is_new
            || self.loop_depth > 0
            || self.is_task(value).is_some()
        {
            return false;
        }
        for (built, _) in self.built.clone() {
            if !self.leads_to(value.term, built).is_false() {
                self.carriers.push((carrier, built));
            }
        }
        true
    }

    fn leads_to(&self, value: Term<'a>, built: Term<'a>) -> Term<'a> {
        // A class literal gives nothing away: the JVM holds other threads back until it is initialized.
        if built.constant() > Some(0) {
            return self.never();
        }
        let carriers = self.carriers.iter().filter(|&&(_, carried)| carried == built);
        let objects = carriers.map(|&(carrier, _)| carrier).chain([built]);
        self.terms.any(objects.map(|object| value.is_literally(object)))
    }

    fn is_task(&self, value: Value<'a>) -> Option<Term<'a>> {
        let is_known = self.terms.any(self.tasks.iter().map(|&task| value.term.is_literally(task)));
        let is_task =
            if self.task_contract(value).is_some() { value.term.is(0).not() } else { is_known };
        (!is_task.is_false()).then_some(is_task)
    }

    /// Whether the value may lead to an object under construction, or to a task to be started.
    pub(super) fn is_followed_by_name(&mut self, heap: Version, value: Value<'a>) -> bool {
        let all = self.built.clone();
        let leads = |&(built, _): &(Term<'a>, _)| {
            !self
                .leads_to(value.term, built)
                .and(self.heap.flag(heap, Key::Building, built))
                .is_false()
        };
        value.is_reference()
            && (all.iter().any(leads)
                || self.tasks.iter().any(|&task| !value.term.is_literally(task).is_false()))
    }

    /// The value goes where this method cannot follow it, so any thread may get it.
    pub(super) fn let_escape(&mut self, state: &mut State<'a>, value: Value<'a>) -> Step<'a> {
        self.release_content(state, value);
        self.let_object_escape(state, value)
    }

    pub(super) fn let_object_escape(
        &mut self,
        state: &mut State<'a>,
        value: Value<'a>,
    ) -> Step<'a> {
        if let Some(is_task) = self.is_task(value).filter(|_| value.is_reference()) {
            let problem =
                "a `Runnable` with a precondition goes where its start is not seen".to_owned();
            let goal = self.require(state, Obligation::Unmodelled, is_task.not(), problem);
            goal.advise("start it with `new Thread(task).start()` in this method");
        }
        self.publish_early(state, value)
    }

    pub(super) fn publish_early(&mut self, state: &mut State<'a>, value: Value<'a>) -> Step<'a> {
        for (built, class) in self.built.clone().into_iter().filter(|_| value.is_reference()) {
            let when = self.leads_to(value.term, built).and(self.heap.flag(
                state.heap,
                Key::Building,
                built,
            ));
            if when.is_false() {
                continue;
            }
            let doubt =
                format!("`this` escapes from its constructor at {}", self.site().location());
            let chain = self.program.chain(class);
            if chain.iter().any(|class| self.model.shared_by_hand.contains(class)) {
                self.require(state, Obligation::Unmodelled, when.not(), doubt.clone())
                    .about(class, built);
            }
            self.publish(
                state,
                (built, class),
                when,
                Occasion { when: "when `this` escapes", doubt: Some(&doubt) },
            )?;
            if chain.iter().any(|&class| self.model.is_subject(class)) {
                state.doubt = Some(doubt.into());
            }
        }
        Ok(())
    }

    /// Gives up an array or a collection for good. No footprint can have it from here on.
    pub(super) fn release_content(&mut self, state: &mut State<'a>, value: Value<'a>) {
        let Some(content) = value.content else { return };
        let was_released = self.heap.flag(state.heap, Key::Released, content.root);
        let when = content.when.and(was_released.not());
        let has = self.heap.may(state.heap, Mode::Write, content.root, Slot::Content);
        let (name, about) = match value.source() {
            Some((field, owner)) => (format!("the content of {field}"), Some((field.class, owner))),
            _ => ("an array or collection that a lock may protect".to_owned(), None),
        };
        let problem = format!("{name} escapes to code that does not take its lock");
        let goal = self.require(state, Obligation::Escape, when.implies(has), problem);
        goal.doubted(Some("what that code does with it is unknown")).advise("hand out a copy");
        goal.about = about;
        let location = Location { when, object: content.root, slot: Slot::Content, name };
        self.transfers |= !self.write_limits.is_empty() && content.root.constant().is_none();
        self.require_writable(state, &location);
        self.set_access(state, &location, has, 0);
        self.heap.store(
            &mut state.heap,
            Key::Released.of(content.root),
            when.and(has),
            self.terms.int(1),
        );
    }

    /// The `run` method of a `Runnable`, if it has a precondition.
    pub(super) fn task_contract(&self, task: Value<'a>) -> Option<(MethodRef<'a>, Contract<'a>)> {
        let run = self.program.find(self.program.class_of(task.ty)?, "run", "()V")?;
        Some((run, *self.model.contracts.get(&run).filter(|it| it.demands_something())?))
    }

    /// The new thread gets the access that its `run` method requires, and this one loses it.
    pub(super) fn start_thread(&mut self, state: &mut State<'a>, thread: Value<'a>) -> Step<'a> {
        self.transfers = true;
        let target = self.threads.iter().find(|(each, _)| *each == thread.term);
        let task = target.map_or(thread, |&(_, task)| task);
        let Some((run, contract)) = self.task_contract(task) else {
            return self.let_escape(state, thread);
        };
        self.publish_early(state, task)?;
        self.rely_on(run.class);
        let scope = self.contract_scope(run, contract, &[task], state.heap);
        if !self.required_holds(contract, &scope)?.is_empty() {
            let problem = format!("{run} requires a lock, and a new thread holds none");
            self.require(state, Obligation::Precondition, self.never(), problem);
        }
        for (location, _) in self.require_preconditions(state, run, contract, &scope)? {
            self.require_writable(state, &location);
            self.set_access(state, &location, self.always(), 0);
        }
        Ok(())
    }
}
