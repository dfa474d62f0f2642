//! Taking and releasing locks.
//!
//! A thread that takes a lock for the first time gains access to its footprint, finds there
//! whatever other threads have left, and may assume the invariant. At the last release it must
//! show the invariant, and loses that access. `wait` is a release and then an acquisition.

use super::{
    eval::Scope,
    heap::{Change, Key, Location, Slot, Version},
    run::{Run, Step},
    state::{Block, Hold, Origin, State, Value},
};
use crate::{
    model::{FieldKind, Lock, Mode, Part},
    report::Obligation,
    smt::Term,
    spec::Expr,
};

/// Why a footprint is given back, as a report says it.
#[derive(Clone, Copy)]
pub(super) struct Occasion<'t> {
    pub(super) when: &'t str,
    /// Set if the program may not really give it back there.
    pub(super) doubt: Option<&'t str>,
}

impl<'t> Occasion<'t> {
    pub(super) fn certain(when: &'t str) -> Self {
        Self { when, doubt: None }
    }
}

impl<'a> Run<'_, 'a> {
    /// The locks that are taken by `synchronized` on `value`, or by its `lock()` if `is_explicit`.
    /// `None` if it is not known which object's lock that is.
    pub(super) fn locks_of(&self, value: Value<'a>, is_explicit: bool) -> Option<Vec<Hold<'a>>> {
        let mut holds = Vec::new();
        let mut add = |class, field, is_static, owner, mode| {
            holds.push(Hold { lock: Lock { class, field, is_static }, owner, mode });
        };
        match value.origin {
            Origin::Class(class) => add(class, None, true, value.term, Mode::Write),
            Origin::Field { field, owner, class, half }
                if self.model.kind(field) == FieldKind::Constant
                    && !self.model.unsound_locks.contains(&field) =>
            {
                let whole = self.model.lock_halves.get(&field).copied();
                let (field, mode) = whole.unwrap_or((field, half.unwrap_or(Mode::Write)));
                let chain = self.program.chain(class).into_iter();
                for class in chain.filter(|&it| self.program.chain(it).contains(&field.class)) {
                    add(class, Some(field), field.is_static(), owner, mode);
                }
            }
            _ => {}
        }
        let own = self.program.class_of(value.ty).filter(|class| !class.flags.is_interface());
        for class in own.map(|class| self.program.chain(class)).unwrap_or_default() {
            add(class, None, false, value.term, Mode::Write);
        }
        let is_known = !holds.is_empty();
        holds.retain(|hold| {
            hold.lock.is_explicit() == is_explicit
                && (self.model.is_survey || self.model.monitor(hold.lock).is_some())
        });
        is_known.then_some(holds)
    }

    /// As [`Self::locks_of`], for code that takes the lock.
    pub(super) fn recognise(
        &mut self,
        state: &mut State<'a>,
        value: Value<'a>,
        is_explicit: bool,
    ) -> Vec<Hold<'a>> {
        self.transfers = true;
        if is_explicit && self.program.class_of(value.ty).is_some() {
            state.doubt = Some("it takes a lock whose class extends one of the JDK's".into());
        }
        self.locks_of(value, is_explicit).unwrap_or_else(|| {
            if !matches!(value.origin, Origin::Made(_)) {
                state.doubt = Some("it takes a lock that is not `this` or in a final field".into());
            }
            Vec::new()
        })
    }

    pub(super) fn count(&mut self, heap: Version, hold: Hold<'a>) -> Term<'a> {
        self.heap.read(heap, Key::Held(hold.lock, hold.mode).of(hold.owner))
    }

    pub(super) fn add_to_count(
        &mut self,
        state: &mut State<'a>,
        hold: Hold<'a>,
        by: i32,
        when: Term<'a>,
    ) {
        let count = self.count(state.heap, hold).plus(self.terms.int(by));
        self.heap.store(
            &mut state.heap,
            Key::Held(hold.lock, hold.mode).of(hold.owner),
            when,
            count,
        );
        if !self.log.holds.contains(&hold) {
            self.log.holds.push(hold);
        }
    }

    pub(super) fn enter_monitor(
        &mut self,
        state: &mut State<'a>,
        object: Value<'a>,
    ) -> Step<'a, Block<'a>> {
        self.impure("takes a lock")?;
        let holds = self.recognise(state, object, false);
        holds.iter().try_for_each(|&hold| self.acquire(state, hold, self.always()))?;
        Ok(Block { object: object.term, holds })
    }

    pub(super) fn exit_monitor(&mut self, state: &mut State<'a>, block: &Block<'a>) -> Step<'a> {
        block.holds.iter().try_for_each(|&hold| self.release(state, hold))
    }

    /// When the footprint is with the lock or its holder, and not with the object's constructor.
    fn is_live(&mut self, heap: Version, hold: Hold<'a>) -> Term<'a> {
        self.is_building(heap, hold.owner).not()
    }

    pub(super) fn acquire(
        &mut self,
        state: &mut State<'a>,
        hold: Hold<'a>,
        when: Term<'a>,
    ) -> Step<'a> {
        let Hold { lock, owner, mode } = hold;
        let writing = self.count(state.heap, Hold { mode: Mode::Write, ..hold });
        let reading = self.count(state.heap, Hold { mode: Mode::Read, ..hold });
        let is_live = self.is_live(state.heap, hold);
        if self.model.shared_by_hand.contains(&lock.class) && !lock.is_static {
            let is_shared = self.heap.flag(state.heap, Key::Shared, owner);
            let problem =
                format!("`{lock}` of a {} that may not be shared is taken", lock.class.name);
            let goal = self.require(
                state,
                Obligation::Sharing,
                when.and(is_live).implies(is_shared),
                problem,
            );
            goal.about(lock.class, owner)
                .advise("`share` the object first, or require that it is shared");
        }
        if mode == Mode::Write && lock.is_explicit() {
            let can_proceed = when.and(writing.is(0)).implies(reading.is(0));
            let problem = format!("`{lock}` is taken for writing while it is held for reading");
            let goal = self.require(state, Obligation::Locking, can_proceed, problem);
            goal.about(lock.class, owner)
                .advise("release the read lock first, or the thread waits for ever");
        }
        let is_first = writing.is(0).and(reading.is(0));
        self.take_footprint(state, hold, when.and(is_first).and(is_live), None)?;
        self.add_to_count(state, hold, 1, when);
        Ok(())
    }

    pub(super) fn release(&mut self, state: &mut State<'a>, hold: Hold<'a>) -> Step<'a> {
        let (lock, count) = (hold.lock, self.count(state.heap, hold));
        if lock.is_explicit() {
            let problem = format!("`{lock}` is released when it may not be held");
            let doubt = (count.constant() == Some(0))
                .then_some("it may release a lock that its caller took");
            let goal =
                self.require(state, Obligation::Locking, count.at_least(1), problem).doubted(doubt);
            goal.about(lock.class, hold.owner).doubted(state.doubt.as_ref());
        }
        let (writer, reader) =
            (Hold { mode: Mode::Write, ..hold }, Hold { mode: Mode::Read, ..hold });
        let mut is_last = count.is(1).and(self.is_live(state.heap, hold));
        if hold.mode == Mode::Read {
            is_last = is_last.and(self.count(state.heap, writer).is(0));
        }
        let occasion = format!("when `{lock}` is released");
        self.give_footprint(state, hold, is_last, Occasion::certain(&occasion))?;
        self.add_to_count(state, hold, -1, self.always());
        let downgrades = is_last.and(self.count(state.heap, reader).at_least(1));
        if !downgrades.is_false() {
            for location in self.footprint(state.heap, reader)? {
                self.set_access(state, &location, downgrades, Mode::Read as i32);
            }
            self.assume_invariant(state, reader, downgrades)?;
        }
        Ok(())
    }

    pub(super) fn set_access(
        &mut self,
        state: &mut State<'a>,
        location: &Location<'a>,
        when: Term<'a>,
        to: i32,
    ) {
        let cell = Key::Access(location.slot).of(location.object);
        self.heap.store(&mut state.heap, cell, when.and(location.when), self.terms.int(to));
    }

    pub(super) fn monitor_scope(&self, heap: Version, hold: Hold<'a>) -> Scope<'a> {
        let this = (!hold.lock.is_static).then(|| Value::new(hold.owner, hold.lock.class.ty()));
        Scope::new(self, hold.lock.class, this, heap)
    }

    /// The parts of the footprint that a holder in this mode gets.
    pub(super) fn footprint_parts(&self, hold: Hold<'a>) -> Vec<Part<'a>> {
        match self.model.monitor(hold.lock) {
            Some(monitor) if hold.mode == Mode::Read && !monitor.read_footprint.is_empty() => {
                monitor.read_footprint.iter().map(|set| Part::Written(set)).collect()
            }
            Some(monitor) => monitor.footprint.iter().map(|&(part, _)| part).collect(),
            None => Vec::new(),
        }
    }

    pub(super) fn footprint(
        &mut self,
        heap: Version,
        hold: Hold<'a>,
    ) -> Step<'a, Vec<Location<'a>>> {
        let (parts, scope) = (self.footprint_parts(hold), self.monitor_scope(heap, hold));
        Ok(self.locations(&parts, &scope)?.0)
    }

    /// The invariant's conjuncts for a holder in this mode, and the access that they speak of.
    pub(super) fn invariants(&self, hold: Hold<'a>) -> (Vec<&'a Expr>, Mode) {
        match self.model.monitor(hold.lock) {
            Some(it)
                if hold.mode == Mode::Read
                    && it.read_footprint.len() + it.read_invariants.len() > 0 =>
            {
                (it.read_invariants.clone(), Mode::Read)
            }
            Some(monitor) => (monitor.invariants.clone(), Mode::Write),
            None => (Vec::new(), Mode::Write),
        }
    }

    /// A scope in which nothing is accessible but the footprint, as an invariant must be read.
    pub(super) fn invariant_scope(&mut self, heap: Version, hold: Hold<'a>) -> Step<'a, Scope<'a>> {
        let only = Change::Only(self.footprint(heap, hold)?, self.invariants(hold).1);
        let heap = self.heap.change(heap, only);
        Ok(self.monitor_scope(heap, hold))
    }

    /// Each conjunct of the invariant, and whether it holds in `heap`.
    pub(super) fn invariant(
        &mut self,
        heap: Version,
        hold: Hold<'a>,
    ) -> Step<'a, Vec<(&'a Expr, Term<'a>)>> {
        let scope = self.invariant_scope(heap, hold)?;
        let conjuncts = self.invariants(hold).0.into_iter();
        conjuncts.map(|each| Ok((each, self.formula(each, &scope)?.0))).collect()
    }

    pub(super) fn assume_invariant(
        &mut self,
        state: &State<'a>,
        hold: Hold<'a>,
        when: Term<'a>,
    ) -> Step<'a> {
        for (_, holds) in self.invariant(state.heap, hold)? {
            self.assume(state, when.implies(holds));
        }
        Ok(())
    }

    pub(super) fn require_invariant(
        &mut self,
        state: &State<'a>,
        hold: Hold<'a>,
        when: Term<'a>,
        occasion: Occasion<'_>,
    ) -> Step<'a> {
        for (conjunct, holds) in self.invariant(state.heap, hold)? {
            let problem =
                format!("the invariant `{}` may not hold {}", conjunct.place.text(), occasion.when);
            let goal = self.require(state, Obligation::Invariant, when.implies(holds), problem);
            goal.about(hold.lock.class, hold.owner)
                .stated_at(&conjunct.place)
                .doubted(occasion.doubt);
        }
        Ok(())
    }

    fn take_footprint(
        &mut self,
        state: &mut State<'a>,
        hold: Hold<'a>,
        when: Term<'a>,
        doubt: Option<&str>,
    ) -> Step<'a> {
        if when.is_false() || self.model.is_survey {
            return Ok(());
        }
        self.rely_on(hold.lock.class);
        self.assume_facts(state, hold.lock.class, hold.owner);
        state.heap =
            self.heap.doubtful_change(state.heap, Change::Interfere, doubt.map(str::to_owned));
        let footprint = self.footprint(state.heap, hold)?;
        // The lock had these locations until now, so they are none that this thread has.
        for location in &footprint {
            let had = self.heap.may(state.heap, Mode::Read, location.object, location.slot);
            let is_released = self.heap.flag(state.heap, Key::Released, location.object);
            self.assume(state, when.and(location.when).implies(had.or(is_released).not()));
        }
        for location in footprint {
            self.set_access(state, &location, when, hold.mode as i32);
            self.log
                .gained
                .push(Location { when: state.reach.and(when).and(location.when), ..location });
        }
        state.acquired = Some(state.heap);
        self.assume_invariant(state, hold, when)
    }

    pub(super) fn give_footprint(
        &mut self,
        state: &mut State<'a>,
        hold: Hold<'a>,
        when: Term<'a>,
        occasion: Occasion<'_>,
    ) -> Step<'a> {
        if when.is_false() || self.model.is_survey {
            return Ok(());
        }
        let footprint = self.footprint(state.heap, hold)?;
        for location in &footprint {
            let location = Location { when: when.and(location.when), ..location.clone() };
            let has = self.heap.may(state.heap, hold.mode, location.object, location.slot);
            let problem =
                format!("{} may not be this thread's to give {}", location.name, occasion.when);
            let goal =
                self.require(state, Obligation::Footprint, location.when.implies(has), problem);
            goal.about(hold.lock.class, hold.owner).doubted(occasion.doubt);
            if location.slot == Slot::Content {
                goal.doubted(Some("other code may have a reference to the array or collection"));
                goal.advise("keep a copy of your own, and hand out only copies");
            }
            if hold.mode == Mode::Write {
                self.require_writable(state, &location);
            }
        }
        // A reader cannot have broken the invariant.
        if hold.mode == Mode::Write {
            self.require_invariant(state, hold, when, occasion)?;
        }
        footprint.iter().for_each(|location| self.set_access(state, location, when, 0));
        Ok(())
    }

    /// Gives up the footprint of each held lock for which `chosen` holds, without a change of its
    /// count. Pass the result to [`Self::resume`].
    pub(super) fn suspend(
        &mut self,
        state: &mut State<'a>,
        occasion: Occasion<'_>,
        chosen: impl Fn(&mut Self, &State<'a>, Hold<'a>) -> Term<'a>,
    ) -> Step<'a, Vec<(Hold<'a>, Term<'a>)>> {
        self.transfers = true;
        let mut suspended: Vec<(Hold<'a>, Term<'a>)> = Vec::new();
        for hold in self.log.holds.clone() {
            let is_held =
                self.count(state.heap, hold).at_least(1).and(self.is_live(state.heap, hold));
            let mut when = is_held.and(chosen(self, state, hold));
            if hold.mode == Mode::Read {
                when = when.and(self.count(state.heap, Hold { mode: Mode::Write, ..hold }).is(0));
            }
            // Two terms may be one object, whose footprint is given up only once.
            for (earlier, was_given) in suspended.iter().filter(|(it, _)| it.lock == hold.lock) {
                when = when.and(was_given.and(earlier.owner.equals(hold.owner)).not());
            }
            self.give_footprint(state, hold, when, occasion)?;
            suspended.push((hold, when));
        }
        Ok(suspended)
    }

    pub(super) fn resume(
        &mut self,
        state: &mut State<'a>,
        suspended: &[(Hold<'a>, Term<'a>)],
        doubt: Option<&str>,
    ) -> Step<'a> {
        suspended.iter().try_for_each(|&(hold, when)| self.take_footprint(state, hold, when, doubt))
    }

    /// `Object.wait` on `object`, or `Condition.await` if there is none. A condition is taken to
    /// belong to any of the explicit locks that are held.
    pub(super) fn wait(&mut self, state: &mut State<'a>, object: Option<Value<'a>>) -> Step<'a> {
        let is_waited_on = |run: &mut Self, state: &State<'a>, hold: Hold<'a>| match object {
            _ if hold.mode == Mode::Read || hold.lock.is_explicit() != object.is_none() => {
                run.never()
            }
            None => run.always(),
            Some(object) => object.term.equals(match hold.lock.field {
                Some(field) => run.heap.read(state.heap, Key::Constant(field).of(hold.owner)),
                None => hold.owner,
            }),
        };
        let suspended =
            self.suspend(state, Occasion::certain("when the thread waits"), is_waited_on)?;
        self.resume(state, &suspended, None)
    }
}
