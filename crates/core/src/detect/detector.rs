//! Takes one process's events in order, and keeps its threads, clocks and clauses up to date.

use std::{rc::Rc, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    Options, Output,
    call::ThreadLabel,
    callees::Callees,
    causality::Channel,
    clauses::Clauses,
    clock::Slot,
    frames, gaps, guarded, locking,
    table::Weigh,
    thread::Thread,
    timeline::{Step, Timeline},
};
use crate::{
    contract::Contracts,
    trace::{Gap, Op, Tid, Watching},
};

/// Finds the violations in one process's events. Most clients want
/// [`Analysis`](crate::analysis::Analysis), which keeps one for each process.
pub struct Detector {
    options: Options,
    threads: FxHashMap<Tid, Thread>,
    timeline: Timeline,
    clauses: Clauses,
}

/// What becomes of the calls that are open when everything else is forgotten.
#[derive(Clone, Copy, PartialEq)]
enum OpenCalls {
    /// The trace restates them.
    Drop,
    /// No event was lost, so they are still running.
    Keep,
    /// Their exits may have been lost.
    Doubt,
}

impl Detector {
    /// A detector for a process that has had no event yet.
    pub fn new(contracts: Arc<Contracts>, options: Options) -> Self {
        Self {
            options,
            threads: FxHashMap::default(),
            timeline: Timeline::new(&contracts, options),
            clauses: Clauses::new(contracts),
        }
    }

    /// Events are missing here, so nothing before this is compared with anything after it.
    pub fn gap(&mut self, gap: Gap) {
        self.start_afresh(if gap.stacks { OpenCalls::Drop } else { OpenCalls::Doubt });
        self.timeline.restates_calls = gap.stacks;
        self.timeline.hides_calls &= !gap.stacks;
        self.timeline.set_predicts(self.options.predict && gap.locks);
    }

    /// The source sees other functions from here on, or its lock probes have gone on or off. Returns
    /// whether that is a gap for anything.
    pub fn watch(&mut self, watching: &Watching, callees: &Callees, output: &mut Output) -> bool {
        let Self { options, threads, timeline, clauses } = self;
        let position = timeline.position();
        let change = timeline.horizons.update(watching, position, clauses.contracts(), callees);
        timeline.note_partial_gap();
        let has_gap = change.clauses.contains(&true);
        for thread in threads.values_mut() {
            gaps::cut_changed_calls(thread, &change, callees, output);
        }
        if has_gap {
            clauses.cut(&change.clauses, output);
        }
        let predicts = options.predict && change.has_locks;
        if predicts == timeline.predicts() {
            return has_gap;
        }
        timeline.set_predicts(predicts);
        timeline.horizons.note_change_of_locks(position);
        clauses.forget_synchronisation();
        for thread in threads.values_mut() {
            thread.forget_locks(position);
            thread.is_behind = predicts && thread.slot.is_some();
        }
        true
    }

    /// Whether any thread has had an event.
    pub(crate) fn has_begun(&self) -> bool {
        self.timeline.position() > 0
    }

    /// Whether synchronisation is being seen, and was asked for.
    pub(crate) fn predicts(&self) -> bool {
        self.timeline.predicts()
    }

    /// Whether a thread is inside a call, or may be since a gap hid which.
    pub(crate) fn may_be_in_calls(&self) -> bool {
        self.timeline.provisional.since().is_some()
            || self.threads.values().any(|thread| !thread.frames.is_empty())
    }

    /// Roughly the memory that it keeps alive. It walks all its tables.
    pub(crate) fn bytes(&self) -> usize {
        let Timeline { causality, lifetimes, provisional, .. } = &self.timeline;
        self.threads.capacity() * size_of::<(Tid, Thread)>()
            + self.threads.values().map(Thread::weight).sum::<usize>()
            + causality.weight()
            + lifetimes.weight()
            + provisional.weight()
            + self.clauses.weight()
    }

    /// Notes what a gap will cut through. Call it before [`gap`](Self::gap).
    pub(crate) fn note_gap(&self, callees: &Callees, output: &mut Output) {
        self.clauses.note_cut_matches(output);
        for thread in self.threads.values() {
            gaps::cut_calls(thread, &self.timeline, &self.clauses, callees, output);
        }
    }

    /// Notes the calls that are still open. Call it before [`finish`](Self::finish).
    pub(crate) fn note_end(&self, callees: &Callees, output: &mut Output) {
        for thread in self.threads.values() {
            gaps::cut_calls(thread, &self.timeline, &self.clauses, callees, output);
            // A trace with no gap is the process's whole life, so these calls never returned.
            if !self.timeline.is_after_gap() {
                gaps::doubt_open_calls(thread, output);
            }
        }
    }

    /// The trace is over, so calls still open will never be checked. Their threads' ends may be
    /// missing: a thread can be joined, and its process exit, before the kernel reports its end.
    pub fn finish(&mut self, output: &mut Output) {
        let unfinished = self.threads.drain().filter(|(_, thread)| thread.is_in_checked_call());
        output.tally.doubts += unfinished.count() as u64;
        self.timeline.provisional.release(&mut output.violations);
    }

    /// Takes the process's next event, and adds the violations that it completes to `output`.
    #[inline]
    pub fn apply(&mut self, tid: Tid, op: Op, callees: &Callees, output: &mut Output) {
        self.timeline.advance();
        if self.timeline.causality.is_out_of_epochs() {
            self.start_afresh(OpenCalls::Keep);
        }
        if !matches!(op, Op::Name(_) | Op::Fork { .. } | Op::Join { .. })
            && let Some(thread @ &mut Thread { slot: Some(slot), is_behind: false, .. }) =
                self.threads.get_mut(&tid)
        {
            let step = &mut Step::new(thread, slot, &mut self.timeline, output);
            return apply_in_thread(step, &mut self.clauses, op, callees);
        }
        self.apply_to_threads(tid, op, callees, output);
    }

    /// For an event that may bring a thread in or take one out.
    #[cold]
    fn apply_to_threads(&mut self, tid: Tid, op: Op, callees: &Callees, output: &mut Output) {
        match op {
            Op::Name(name) => self.name_thread(tid, name),
            Op::Fork { child } if child != tid => self.fork(tid, child, output),
            Op::Join { child } if child != tid => self.join(tid, child, output),
            op => {
                // The source gives up on a call in its own time, so the thread may still be waiting.
                let is_still_behind = matches!(op, Op::Unwind { .. })
                    && self.threads.get(&tid).is_some_and(|thread| thread.is_behind);
                let slot = self.slot_of(tid, output);
                if let Some(thread) = self.threads.get_mut(&tid) {
                    thread.is_behind = is_still_behind;
                    let step = &mut Step::new(thread, slot, &mut self.timeline, output);
                    apply_in_thread(step, &mut self.clauses, op, callees);
                }
            }
        }
    }

    /// Threads with a name or an open call are kept without a slot too, up to this many.
    fn max_kept_threads(&self) -> usize {
        8 * self.options.max_threads.max(Options::default().max_threads)
    }

    #[cold]
    fn start_afresh(&mut self, mut open_calls: OpenCalls) {
        self.timeline.forget();
        self.clauses.forget();
        let position = self.timeline.position();
        self.threads.retain(|_, thread| {
            (thread.slot, thread.is_behind) = (None, false);
            thread.forget_locks(position);
            thread.start_new_segments();
            thread.frames.iter_mut().for_each(|frame| frame.call = None);
            if open_calls == OpenCalls::Doubt {
                thread.make_frames_stale();
            }
            open_calls != OpenCalls::Drop
                && !(thread.frames.is_empty() && thread.stale_frames.is_empty())
        });
        if self.threads.len() > self.max_kept_threads() / 2 {
            self.threads.clear();
            open_calls = OpenCalls::Doubt;
        }
        if open_calls == OpenCalls::Doubt {
            self.timeline.provisional.begin(position);
            self.timeline.hides_calls = true;
        }
    }

    fn thread(&mut self, tid: Tid) -> &mut Thread {
        let clause_count = self.clauses.contracts().clauses.len();
        self.threads.entry(tid).or_insert_with(|| Thread::new(tid, clause_count))
    }

    fn name_thread(&mut self, tid: Tid, name: String) {
        if self.threads.len() < self.max_kept_threads() {
            self.thread(tid).label = Rc::new(ThreadLabel { tid, name: Some(name) });
        }
    }

    fn make_room(&mut self, output: &mut Output) {
        if !self.timeline.causality.has_room(self.options.max_threads) {
            let threads = self.timeline.causality.slot_count() as u64;
            output.tally.evictions += threads;
            output.blind.evicted.everything += threads;
            self.start_afresh(OpenCalls::Keep);
        }
    }

    /// The slot of a thread that has an event now.
    fn slot_of(&mut self, tid: Tid, output: &mut Output) -> Slot {
        if let Some(thread @ &mut Thread { slot: Some(slot), .. }) = self.threads.get_mut(&tid) {
            self.timeline.causality.keep_alive(slot);
            if std::mem::take(&mut thread.is_behind) {
                self.timeline.causality.catch_up(slot);
                thread.forget_locks(self.timeline.position());
            }
            return slot;
        }
        self.make_room(output);
        let slot = self.grant_slot(tid, None, output);
        if self.timeline.is_after_gap() {
            self.timeline.causality.catch_up(slot);
            // It may only now have got a lock that it was waiting for.
            let position = self.timeline.position();
            self.thread(tid).forget_locks(position);
        }
        slot
    }

    fn grant_slot(&mut self, tid: Tid, parent: Option<Slot>, output: &mut Output) -> Slot {
        let grant = self.timeline.causality.start_thread(tid, parent, self.options.max_threads);
        output.tally.evictions +=
            u64::from(grant.adds_order && self.timeline.predicts()) + self.timeline.trim_channels();
        let is_replaced = |previous: &Tid| {
            self.threads.get(previous).is_some_and(|thread| thread.slot == Some(grant.slot))
        };
        if let Some(previous) = grant.previous_owner.filter(is_replaced) {
            self.threads.remove(&previous);
        }
        *self.thread(tid).slot.insert(grant.slot)
    }

    fn fork(&mut self, tid: Tid, child: Tid, output: &mut Output) {
        // The id has been used before, by a thread that must have ended.
        if let Some(mut old) = self.threads.remove(&child)
            && let Some(slot) = old.slot
        {
            let step = &mut Step::new(&mut old, slot, &mut self.timeline, output);
            frames::end_calls(step, &mut self.clauses);
            self.timeline.causality.end_thread(slot);
        }
        self.make_room(output);
        let parent = self.slot_of(tid, output);
        if let Some(thread) = self.threads.get_mut(&tid) {
            let step = &mut Step::new(thread, parent, &mut self.timeline, output);
            self.clauses.callbacks.receive_inside(step);
        }
        self.grant_slot(child, Some(parent), output);
    }

    fn join(&mut self, tid: Tid, child: Tid, output: &mut Output) {
        let joiner = self.slot_of(tid, output);
        let timeline = &mut self.timeline;
        match self.threads.get_mut(&child) {
            Some(thread @ &mut Thread { slot: Some(slot), is_behind, .. }) => {
                if is_behind {
                    timeline.causality.catch_up(joiner);
                }
                frames::end_calls(
                    &mut Step::new(thread, slot, timeline, output),
                    &mut self.clauses,
                );
                timeline.causality.join(joiner, slot);
            }
            // It may have synchronised unseen.
            _ if timeline.is_after_gap() && !timeline.causality.remembers(child) => {
                timeline.causality.catch_up(joiner)
            }
            _ => timeline.causality.acquire(joiner, Channel::Thread(child), false),
        }
        output.tally.evictions += timeline.trim_channels();
    }
}

/// Applies an event that concerns only its own thread, which has a slot.
#[inline(always)]
fn apply_in_thread(step: &mut Step, clauses: &mut Clauses, op: Op, callees: &Callees) {
    step.timeline.causality.keep_alive(step.slot);
    if !step.thread.handoffs.is_empty() {
        clauses.callbacks.receive_inside(step);
    }
    match op {
        Op::Enter { callee: id, arguments, site } => {
            if let Some(callee) = callees.named(id) {
                frames::enter(step, clauses, id, callee, arguments, site);
            }
            return;
        }
        Op::Exit { callee, result } => {
            return frames::leave(step, clauses, callee, Some(result), callees);
        }
        Op::Unwind { callee } => return frames::leave(step, clauses, callee, None, callees),
        Op::MayHaveCalled { callee } => {
            let uses = callees.named(callee).into_iter().flat_map(|callee| &callee.uses);
            return uses.for_each(|uses| step.thread.allow_for_hidden_call(uses.clause));
        }
        Op::Acquire { lock, shared, site } => clauses.acquire(step, lock, shared, site),
        Op::Release { lock, shared } => {
            guarded::confirm_hold(step, &lock);
            locking::release(step, lock, shared)
        }
        op => apply_rare(step, clauses, op),
    }
    clauses.trim_after_synchronising(step);
}

#[inline(never)]
fn apply_rare(step: &mut Step, clauses: &mut Clauses, op: Op) {
    let (slot, predicts) = (step.slot, step.timeline.predicts());
    let signals = predicts && !step.thread.is_in_described_call();
    let causality = &mut step.timeline.causality;
    match op {
        Op::Signal { key } if signals => causality.release(slot, Channel::Signal(key), false),
        Op::Wait { key } if signals => causality.acquire(slot, Channel::Signal(key), false),
        Op::CatchUp { locks } if predicts => {
            causality.catch_up(slot);
            if locks {
                step.thread.unseen_locks_until = Some(step.timeline.position());
            }
        }
        Op::Switch => step.thread.start_new_segments(),
        Op::Guard(guard) => step.thread.guarded.state_lock(*guard),
        Op::Snapshot(snapshot) => clauses.check_invariant(step, *snapshot),
        Op::End => {
            // The next to lock a robust mutex takes it from its dead owner.
            while let Some(held) = step.thread.locks.last().cloned() {
                locking::release(step, held.lock, held.shared);
            }
            frames::end_calls(step, clauses);
            step.timeline.causality.end_thread(slot);
        }
        _ => {}
    }
}
