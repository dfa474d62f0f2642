//! Checks one `contract` clause: matches its two sides, and brings their instances together.

use std::{rc::Rc, sync::Arc};

use super::{
    Cause, Evidence, Output, Role, Violation,
    blind_spots::Doubt,
    call::{Call, Instance, Key},
    callees::ClauseUse,
    clock::{Moment, Slot, Stamp},
    discarding::{KeptInstances, RunningSpoilers},
    history::History,
    lifetimes::Lifetimes,
    matcher::{Matcher, Stretch, Unsure},
    nested::NestedCalls,
    runs::{Partials, PatternId},
    scopes::Bounds,
    table::{Table, Weigh},
    timeline::{Timeline, share},
};
use crate::contract::{Automaton, Clause, Filter, Truth, VariableSet};

/// The tables that all clauses share, so that one budget covers any number of them.
#[derive(Default)]
pub(super) struct Store {
    partials: Partials,
    kept: Table<Key, KeptInstances>,
}

impl Weigh for Store {
    fn weight(&self) -> usize {
        self.partials.weight() + self.kept.bytes()
    }
}

impl Store {
    pub(super) fn partly_matched(&self) -> impl Iterator<Item = PatternId> {
        self.partials.patterns()
    }

    pub(super) fn remove_clauses(&mut self, is_meant: &[bool]) {
        self.partials.remove_clauses(is_meant);
        self.kept.remove_where(|key| is_meant[(key.index >> 32) as usize]);
    }

    /// Returns the number of evictions.
    #[inline]
    pub(super) fn trim(&mut self, timeline: &Timeline) -> u64 {
        self.partials.trim(timeline.budget(share::RUNS), timeline.budget(share::HISTORY))
            + self.kept.trim(timeline.budget(share::KEPT_INSTANCES), drop)
    }
}

/// A way for a target to end, with a way for a spoiler to end. Most clauses have just one.
struct Pairing {
    target_binds: VariableSet,
    spoiler_binds: VariableSet,
    /// One side binds a variable that the other mentions but left unbound. Whether the other is
    /// unbroken then depends on its partner, so no instance can stand in for an older one.
    is_open: bool,
    /// The variables by which the `where` compares a target with a spoiler. An instance can stand
    /// in only for one that has the same values for these.
    tied: VariableSet,
}

pub(super) struct Atomicity {
    clause: usize,
    target: Matcher,
    spoiler: Matcher,
    pairings: Vec<Pairing>,
    running: RunningSpoilers,
    /// The clause's `where`, if some part of it takes values from more than one call.
    ties: Option<Arc<Filter>>,
}

/// A finished call, with what the clause needs to know of its surroundings.
pub(super) struct Finished<'a> {
    pub(super) call: &'a Rc<Call>,
    pub(super) now: &'a Stamp,
    pub(super) segment: u64,
    /// `None` if it lies outside the clause's scopes, and so in no target.
    pub(super) bounds: Option<Bounds>,
    pub(super) predict: bool,
    pub(super) lifetimes: &'a Lifetimes,
    pub(super) nested: &'a NestedCalls,
}

impl Atomicity {
    pub(super) fn new(
        clause: usize,
        target: &Automaton,
        spoiler: &Automaton,
        Clause { variables, filter, .. }: &Clause,
    ) -> Self {
        let (variable_count, ties) =
            (variables.len(), filter.clone().filter(|own| own.ties_calls()));
        let mut pairings = Vec::new();
        let spoiler_endings = spoiler.endings();
        for target_binds in target.endings() {
            pairings.extend(spoiler_endings.iter().map(|&spoiler_binds| {
                let late = target.variables() & !target_binds & spoiler_binds
                    | spoiler.variables() & !spoiler_binds & target_binds;
                let tied =
                    ties.as_ref().map_or(0, |ties| ties.ties_between(target_binds, spoiler_binds));
                Pairing { target_binds, spoiler_binds, is_open: late != 0, tied }
            }));
        }
        Self {
            clause,
            target: Matcher::new(PatternId { clause, role: Role::Target }, target, variable_count),
            spoiler: Matcher::new(
                PatternId { clause, role: Role::Spoiler },
                spoiler,
                variable_count,
            ),
            pairings,
            running: RunningSpoilers::default(),
            ties,
        }
    }

    pub(super) fn forget(&mut self) {
        self.running = RunningSpoilers::default();
    }

    /// A thread has entered an outermost call that may open a spoiler.
    pub(super) fn enter_spoiler_call(&mut self, start: Moment) {
        self.running.enter(start);
    }

    pub(super) fn leave_spoiler_call(&mut self, slot: Slot) {
        self.running.leave(slot);
    }

    /// Feeds an outermost call to both sides, and judges the instances that it completes.
    pub(super) fn finish_call(
        &mut self,
        target: &Automaton,
        spoiler: &Automaton,
        uses: &ClauseUse,
        finished: &Finished,
        store: &mut Store,
        output: &mut Output,
    ) -> Result<(), Unsure> {
        let mut side = |role, pattern, candidates: &[usize]| match candidates {
            [] => Ok(()),
            _ => self.match_side(role, pattern, candidates, finished, store, output),
        };
        let as_target = side(Role::Target, target, &uses.in_target);
        let as_spoiler = side(Role::Spoiler, spoiler, &uses.in_spoiler);
        let unanswered = store.partials.history().take_doubts();
        if unanswered > 0 {
            output.tally.doubts += unanswered;
            output.blind.clauses[self.clause].forgotten += unanswered;
        }
        if std::mem::take(&mut store.partials.may_be_reborn) {
            output.doubt(self.clause, Doubt::Reborn);
        }
        if as_spoiler.is_ok()
            && finished.predict
            && uses.opens_spoiler
            && self.spoiler.has_sequences
        {
            self.running.note_partial(finished.call);
        }
        as_target.and(as_spoiler)
    }

    #[inline]
    fn match_side(
        &self,
        role: Role,
        pattern: &Automaton,
        candidates: &[usize],
        finished: &Finished,
        store: &mut Store,
        output: &mut Output,
    ) -> Result<(), Unsure> {
        let &Finished { call, segment, lifetimes, .. } = finished;
        let (matcher, bounds) = match (role, finished.bounds) {
            (Role::Target, None) => return Ok(()),
            (Role::Target, Some(bounds)) => (&self.target, bounds),
            (Role::Spoiler, _) => (&self.spoiler, Bounds::default()),
        };
        let stretch = Stretch { segment, after: bounds.after };
        let partials = &mut store.partials;
        if matcher.is_simple(candidates, lifetimes) {
            let completed = matcher.feed_one(pattern, candidates[0], call, stretch, partials)?;
            let Some(mut instance) = completed else { return Ok(()) };
            bounds.mark(&mut instance);
            self.pair(role, &instance, finished, store, output);
        } else {
            let mut completed =
                matcher.feed(pattern, candidates, call, stretch, lifetimes, partials)?;
            completed.retain(|instance| self.meets_ties(&[instance], output));
            if completed.is_empty() {
                return Ok(());
            }
            for instance in &mut completed {
                bounds.mark(instance);
                self.pair(role, instance, finished, store, output);
            }
        }
        output.tally.instances[self.clause][role as usize] += 1;
        Ok(())
    }

    /// Judges an instance that ends now against the kept ones of the other side, and keeps it.
    fn pair(
        &self,
        role: Role,
        instance: &Rc<Instance>,
        finished: &Finished,
        store: &mut Store,
        output: &mut Output,
    ) {
        debug_assert_eq!(
            instance.last().end.position,
            finished.now.moment.position,
            "a pair is judged at its later end"
        );
        let start = &instance.first().start;
        for (index, pairing) in self.pairings.iter().enumerate() {
            let own_binds =
                if role == Role::Target { pairing.target_binds } else { pairing.spoiler_binds };
            if own_binds != instance.binding.bound {
                continue;
            }
            let kept = store.kept.entry(self.kept_key(index, instance), KeptInstances::default);
            // Without evidence the two only overlapped.
            let mut report = |evidence, target: &Rc<Instance>, spoiler: &Rc<Instance>| {
                if !self.is_real_pair(pairing, target, spoiler, finished, store.partials.history())
                    || !self.meets_ties(&[target, spoiler], output)
                {
                    return;
                }
                let mut evidence: Option<Evidence> = evidence;
                if target.is_born_after(spoiler, pairing.spoiler_binds) {
                    if !finished.predict {
                        return;
                    }
                    evidence = Some(Evidence::Predicted);
                }
                match evidence {
                    Some(_) if target.is_scope_unseen => {
                        output.doubt(self.clause, Doubt::UnseenScope)
                    }
                    Some(evidence) => output.violations.push(Violation {
                        clause: self.clause,
                        evidence,
                        target: target.clone(),
                        cause: Cause::Spoiler(spoiler.clone()),
                    }),
                    None => output.blind.overlap(self.clause, target, spoiler),
                }
            };
            let cost = match role {
                Role::Target => {
                    for (evidence, spoiler) in kept.spoilers_inside(start, finished.predict) {
                        report(Some(evidence), instance, spoiler);
                    }
                    if !finished.predict {
                        for spoiler in kept.spoilers_across(start.moment) {
                            report(None, instance, spoiler);
                        }
                        // Only a spoiler that is under way can still overlap this target.
                        if !self.spoiler.has_sequences
                            && !self.running.has_other_than(start.moment.slot)
                        {
                            continue;
                        }
                    } else if !pairing.is_open && pairing.tied == 0 {
                        kept.discard_targets_before(finished.now, &self.running);
                    }
                    kept.remember_target(
                        instance.clone(),
                        (!pairing.is_open || !finished.predict).then_some(&self.running),
                        pairing.tied,
                    )
                }
                Role::Spoiler => {
                    if finished.predict {
                        for target in kept.targets_around(start.moment, finished.now) {
                            report(Some(Evidence::Predicted), target, instance);
                        }
                    } else {
                        for target in kept.targets_since(start.moment) {
                            report(None, target, instance);
                        }
                    }
                    let cost =
                        kept.remember_spoiler(instance.clone(), !pairing.is_open, pairing.tied);
                    if !pairing.is_open && pairing.tied == 0 {
                        kept.discard_spoilers_before(start);
                    }
                    cost
                }
            };
            store.kept.charge(cost.bytes);
            output.tally.evictions += cost.evictions;
            output.blind.evicted.contracts += cost.evictions;
        }
    }

    #[inline(always)]
    fn kept_key(&self, pairing: usize, instance: &Instance) -> Key {
        let Pairing { target_binds, spoiler_binds, .. } = self.pairings[pairing];
        let values = instance.binding.project(target_binds & spoiler_binds);
        Key { segment: 0, index: (self.clause as u64) << 32 | pairing as u64, values }
    }

    /// Notes the targets that have ended inside the first call of a spoiler whose end will be missed.
    pub(super) fn note_unfinished(
        &self,
        spoiler: &Rc<Instance>,
        store: &Store,
        output: &mut Output,
    ) {
        for (index, pairing) in self.pairings.iter().enumerate() {
            if pairing.target_binds & pairing.spoiler_binds & !spoiler.binding.bound == 0
                && let Some(kept) = store.kept.peek(&self.kept_key(index, spoiler))
            {
                for target in kept.targets_since(spoiler.first().start.moment) {
                    if self.meets_ties(&[target, spoiler], output) {
                        output.blind.overlap(self.clause, target, spoiler);
                    }
                }
            }
        }
    }

    /// Whether the `where` holds of all that `instances` bind together. Each call has met it alone.
    fn meets_ties(&self, instances: &[&Instance], output: &mut Output) -> bool {
        let Some(ties) = &self.ties else { return true };
        let mut binding = instances[0].binding.clone();
        instances[1..].iter().for_each(|other| binding.absorb(&other.binding));
        let truth = ties.judge(&binding);
        if truth == Truth::Unknown {
            output.doubt(self.clause, Doubt::Unreadable);
        }
        truth == Truth::True
    }

    /// Whether both instances count, are about the same objects, and are unbroken under the values
    /// that the other binds.
    #[cold]
    fn is_real_pair(
        &self,
        pairing: &Pairing,
        target: &Instance,
        spoiler: &Instance,
        Finished { lifetimes, nested, .. }: &Finished,
        history: &mut History,
    ) -> bool {
        !nested.covers(self.clause, target)
            && !nested.covers(self.clause, spoiler)
            && lifetimes.joins(
                self.clause,
                [target, spoiler],
                pairing.target_binds & pairing.spoiler_binds,
            )
            && (!pairing.is_open
                || self.target.holds_under(target, &spoiler.binding, history)
                    && self.spoiler.holds_under(spoiler, &target.binding, history))
    }
}
