//! Takes one process's events in order, and keeps its threads, clocks and clauses up to date.

use std::{rc::Rc, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    Options, Output,
    call::ThreadLabel,
    callees::Callees,
    causality::Channel,
    clock::Slot,
    edges::doubt_open_calls,
    state::State,
    thread::{MAX_FRAMES, Thread},
};
use crate::{
    contract::Contracts,
    trace::{Gap, Op, Tid},
};

pub struct Detector {
    threads: FxHashMap<Tid, Thread>,
    state: State,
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
    pub fn new(contracts: Arc<Contracts>, options: Options) -> Self {
        Self { threads: FxHashMap::default(), state: State::new(contracts, options) }
    }

    pub fn gap(&mut self, gap: Gap) {
        self.start_afresh(if gap.stacks { OpenCalls::Drop } else { OpenCalls::Doubt });
        self.state.predict = self.state.options.predict && gap.locks;
    }

    /// Whether any thread has had an event.
    pub(crate) fn has_begun(&self) -> bool {
        self.state.position > 0
    }

    /// Notes what a gap will cut through. Call it before [`gap`](Self::gap).
    pub(crate) fn note_gap(&self, callees: &Callees, output: &mut Output) {
        self.state.cut_runs(output);
        self.threads.values().for_each(|thread| self.state.cut_calls(thread, callees, output));
    }

    /// Notes the calls that are still open. Call it before [`finish`](Self::finish).
    pub(crate) fn note_end(&self, callees: &Callees, output: &mut Output) {
        for thread in self.threads.values() {
            self.state.cut_calls(thread, callees, output);
            // A trace with no gap is the process's whole life, so these calls never returned.
            if !self.state.is_after_gap {
                doubt_open_calls(thread, output);
            }
        }
    }

    /// The trace is over, so calls still open will never be checked. Their threads' ends may be
    /// missing: a thread can be joined, and its process exit, before the kernel reports its end.
    pub fn finish(&mut self, output: &mut Output) {
        let unfinished = self.threads.drain().filter(|(_, thread)| !thread.frames.is_empty());
        output.tally.doubts += unfinished.count() as u64;
        self.state.provisional.release(&mut output.violations);
    }

    #[inline]
    pub fn apply(&mut self, tid: Tid, op: Op, callees: &Callees, output: &mut Output) {
        self.state.position += 1;
        if self.state.causality.is_worn_out {
            self.start_afresh(OpenCalls::Keep);
        }
        if !matches!(op, Op::Name(_) | Op::Fork { .. } | Op::Join { .. })
            && let Some(thread @ &mut Thread { slot: Some(slot), .. }) = self.threads.get_mut(&tid)
        {
            return self.state.apply(thread, slot, op, callees, output);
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
                let slot = self.slot_of(tid, output);
                if let Some(thread) = self.threads.get_mut(&tid) {
                    self.state.apply(thread, slot, op, callees, output);
                }
            }
        }
    }

    #[cold]
    fn start_afresh(&mut self, mut open_calls: OpenCalls) {
        let state = &mut self.state;
        state.forget();
        self.threads.retain(|_, thread| {
            thread.slot = None;
            thread.forget_locks(state.position);
            thread.break_strands();
            thread.frames.iter_mut().for_each(|frame| frame.call = None);
            if open_calls == OpenCalls::Doubt {
                thread.stale_frames.append(&mut thread.frames);
                thread.stale_frames.truncate(MAX_FRAMES);
                thread.clauses.fill(Default::default());
                (thread.untracked_frames, thread.library_calls) = (0, 0);
                (thread.described_calls, thread.dropping_calls) = (0, 0);
            }
            open_calls != OpenCalls::Drop
                && !(thread.frames.is_empty() && thread.stale_frames.is_empty())
        });
        if self.threads.len() > state.max_known_threads() / 2 {
            self.threads.clear();
            open_calls = OpenCalls::Doubt;
        }
        if open_calls == OpenCalls::Doubt {
            state.provisional.since = Some(state.position);
        }
    }

    fn name_thread(&mut self, tid: Tid, name: String) {
        if self.threads.len() < self.state.max_known_threads() {
            let thread = self
                .threads
                .entry(tid)
                .or_insert_with(|| Thread::new(tid, self.state.contracts.clauses.len()));
            thread.label = Rc::new(ThreadLabel { tid, name: Some(name) });
        }
    }

    fn make_room(&mut self, output: &mut Output) {
        if !self.state.causality.has_room(self.state.options.max_threads) {
            let threads = self.state.causality.slot_count() as u64;
            output.tally.evictions += threads;
            output.blind.evicted.everything += threads;
            self.start_afresh(OpenCalls::Keep);
        }
    }

    /// The slot of a thread that has an event now.
    fn slot_of(&mut self, tid: Tid, output: &mut Output) -> Slot {
        if let Some(slot) = self.threads.get(&tid).and_then(|thread| thread.slot) {
            self.state.causality.keep_alive(slot);
            return slot;
        }
        self.make_room(output);
        let slot = self.grant_slot(tid, None, output);
        if self.state.is_after_gap {
            self.state.causality.catch_up(slot);
            // It may only now have got a lock that it was waiting for.
            self.threads.entry(tid).and_modify(|thread| thread.forget_locks(self.state.position));
        }
        slot
    }

    fn grant_slot(&mut self, tid: Tid, parent: Option<Slot>, output: &mut Output) -> Slot {
        let grant = self.state.causality.start_thread(tid, parent, self.state.options.max_threads);
        output.tally.evictions +=
            u64::from(grant.adds_order && self.state.predict) + self.state.trim_channels();
        let is_replaced = |previous: &Tid| {
            self.threads.get(previous).is_some_and(|thread| thread.slot == Some(grant.slot))
        };
        if let Some(previous) = grant.previous_owner.filter(is_replaced) {
            self.threads.remove(&previous);
        }
        let thread = self
            .threads
            .entry(tid)
            .or_insert_with(|| Thread::new(tid, self.state.contracts.clauses.len()));
        *thread.slot.insert(grant.slot)
    }

    fn fork(&mut self, tid: Tid, child: Tid, output: &mut Output) {
        // The id has been used before, by a thread that must have ended.
        if let Some(mut old) = self.threads.remove(&child)
            && let Some(slot) = old.slot
        {
            self.state.end_calls(&mut old, slot, output);
            self.state.causality.end_thread(slot);
        }
        self.make_room(output);
        let parent = self.slot_of(tid, output);
        self.grant_slot(child, Some(parent), output);
    }

    fn join(&mut self, tid: Tid, child: Tid, output: &mut Output) {
        let joiner = self.slot_of(tid, output);
        let state = &mut self.state;
        match self.threads.get_mut(&child) {
            Some(thread @ &mut Thread { slot: Some(slot), .. }) => {
                state.end_calls(thread, slot, output);
                state.causality.join(joiner, slot);
            }
            // It may have synchronised unseen.
            _ if state.is_after_gap && !state.causality.remembers(child) => {
                state.causality.catch_up(joiner)
            }
            _ => state.causality.acquire(joiner, Channel::Thread(child), false),
        }
        output.tally.evictions += state.trim_channels();
    }
}
