//! Takes one process's events in order, and keeps its threads, clocks and clauses up to date.

use std::{rc::Rc, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    Options, Output,
    atomicity::{Atomicity, Finished, Store},
    call::{Call, HeldLock, ThreadLabel},
    callees::{Callee, Callees},
    causality::{Causality, Channel},
    clock::{Moment, Slot},
    provisional::Provisional,
    thread::{Frame, MAX_FRAMES, Thread},
};
use crate::{
    contract::{Contracts, Rule},
    trace::{Arguments, CalleeId, Gap, Op, SiteId, Tid},
    value::Value,
};

pub struct Detector {
    threads: FxHashMap<Tid, Thread>,
    state: State,
}

/// All but the threads, so that one of those can be borrowed beside it.
struct State {
    contracts: Arc<Contracts>,
    options: Options,
    predict: bool,
    position: u64,
    is_after_gap: bool,
    last_strand: u64,
    causality: Causality,
    clauses: Vec<Atomicity>,
    store: Store,
    provisional: Provisional,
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
        let clauses = contracts.clauses.iter().enumerate().filter_map(|(index, clause)| {
            let Rule::Contract { target, spoiler } = &clause.rule else { return None };
            Some(Atomicity::new(index, target, spoiler, clause.variables.len()))
        });
        let state = State {
            clauses: clauses.collect(),
            contracts,
            options,
            predict: options.predict,
            position: 0,
            is_after_gap: false,
            last_strand: 0,
            causality: Causality::default(),
            store: Store::default(),
            provisional: Provisional::default(),
        };
        Self { threads: FxHashMap::default(), state }
    }

    pub fn gap(&mut self, gap: Gap) {
        self.start_afresh(if gap.stacks { OpenCalls::Drop } else { OpenCalls::Doubt });
        self.state.predict = self.state.options.predict && gap.locks;
    }

    /// The trace is over.
    pub fn finish(&mut self, output: &mut Output) {
        self.state.provisional.release(&mut output.violations);
    }

    pub fn apply(&mut self, tid: Tid, op: Op, callees: &Callees, output: &mut Output) {
        self.state.position += 1;
        if self.state.causality.is_worn_out {
            self.start_afresh(OpenCalls::Keep);
        }
        match op {
            Op::Name(name) => self.name_thread(tid, name),
            Op::Fork { child } if child != tid => self.fork(tid, child, output),
            Op::Join { child } if child != tid => self.join(tid, child, output),
            op => match self.threads.get_mut(&tid) {
                Some(thread @ &mut Thread { slot: Some(slot), .. }) => {
                    self.state.apply(thread, slot, op, callees, output)
                }
                _ => {
                    let slot = self.slot_of(tid, output);
                    if let Some(thread) = self.threads.get_mut(&tid) {
                        self.state.apply(thread, slot, op, callees, output);
                    }
                }
            },
        }
    }

    fn start_afresh(&mut self, mut open_calls: OpenCalls) {
        let state = &mut self.state;
        state.causality = Causality::default();
        state.store = Store::default();
        state.clauses.iter_mut().for_each(Atomicity::forget);
        state.is_after_gap = true;
        self.threads.retain(|_, thread| {
            thread.slot = None;
            thread.locks.clear();
            thread.break_strands();
            thread.frames.iter_mut().for_each(|frame| frame.call = None);
            if open_calls == OpenCalls::Doubt {
                thread.stale_frames.append(&mut thread.frames);
                thread.stale_frames.truncate(MAX_FRAMES);
                thread.clauses.fill(Default::default());
                thread.untracked_frames = 0;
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
                .or_insert_with(|| Thread::new(tid, self.state.clauses.len()));
            thread.label = Rc::new(ThreadLabel { tid, name: Some(name) });
        }
    }

    fn make_room(&mut self, output: &mut Output) {
        if !self.state.causality.has_room(self.state.options.max_threads) {
            output.tally.evictions += self.state.causality.slot_count() as u64;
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
        let thread =
            self.threads.entry(tid).or_insert_with(|| Thread::new(tid, self.state.clauses.len()));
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

impl State {
    fn max_known_threads(&self) -> usize {
        8 * self.options.max_threads.max(Options::default().max_threads)
    }

    /// So many sixteenths of the memory budget.
    fn budget(&self, sixteenths: usize) -> usize {
        self.options.state_bytes / 16 * sixteenths * (1 + self.causality.slot_count() / 64).min(4)
    }

    fn trim_channels(&mut self) -> u64 {
        self.causality.trim(self.budget(3))
    }

    fn apply(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        op: Op,
        callees: &Callees,
        output: &mut Output,
    ) {
        self.causality.keep_alive(slot);
        match op {
            Op::Enter { callee: id, arguments, site } => {
                if let Some(callee) = callees.named(id) {
                    self.enter(thread, slot, (id, callee), arguments, site);
                }
            }
            Op::Exit { callee, result } => {
                self.leave(thread, slot, callee, Some(result), callees, output)
            }
            Op::Unwind { callee } => self.leave(thread, slot, callee, None, callees, output),
            Op::Acquire { lock, shared, site } => {
                thread.hold(HeldLock { lock: lock.clone(), shared, site, since: self.position });
                self.synchronise(output, |causality| {
                    causality.acquire(slot, Channel::Lock(lock), shared)
                });
            }
            Op::Release { lock, shared } => {
                thread.let_go(&lock);
                self.synchronise(output, |causality| {
                    causality.release(slot, Channel::Lock(lock), shared)
                });
            }
            Op::Signal { key } => self.synchronise(output, |causality| {
                causality.release(slot, Channel::Signal(key), false)
            }),
            Op::Wait { key } => self.synchronise(output, |causality| {
                causality.acquire(slot, Channel::Signal(key), false)
            }),
            Op::CatchUp => self.synchronise(output, |causality| causality.catch_up(slot)),
            Op::End => {
                self.end_calls(thread, slot, output);
                self.causality.end_thread(slot);
            }
            Op::Fork { .. } | Op::Join { .. } | Op::Name(_) => {}
        }
    }

    fn synchronise(&mut self, output: &mut Output, step: impl FnOnce(&mut Causality)) {
        if self.predict {
            step(&mut self.causality);
            output.tally.evictions += self.trim_channels();
        }
    }

    fn enter(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        (id, callee): (CalleeId, &Callee),
        mut arguments: Arguments,
        site: Option<SiteId>,
    ) {
        if thread.frames.len() == MAX_FRAMES {
            thread.untracked_frames += 1;
            return thread.break_strands();
        }
        let start = self.causality.now(slot, self.position);
        let mut counts = false;
        for uses in &callee.uses {
            let depth = &mut thread.clauses[uses.clause].depth;
            *depth += 1;
            counts |= *depth == 1;
            if *depth == 1 && uses.opens_spoiler && self.predict {
                self.clauses[uses.clause].running.enter(start.moment);
            }
        }
        let call = counts.then(|| {
            arguments
                .iter_mut()
                .zip(&callee.argument_types)
                .for_each(|(value, leaf)| leaf.narrow_value(value));
            Rc::new(Call {
                thread: thread.label.clone(),
                callee: id,
                site,
                arguments,
                result: Value::Unreadable,
                locks: thread.locks.clone(),
                start: start.clone(),
                end: Moment::default(),
            })
        });
        thread.frames.push(Frame { callee: id, position: self.position, call });
    }

    /// Ends the innermost open call of `id`, and those inside it. Without a result it did not return.
    fn leave(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        id: CalleeId,
        mut result: Option<Value>,
        callees: &Callees,
        output: &mut Output,
    ) {
        let Some(callee) = callees.named(id) else { return };
        if thread.untracked_frames > 0 {
            thread.untracked_frames -= 1;
            output.tally.doubts += 1;
            return;
        }
        let Some(index) = thread.frames.iter().rposition(|frame| frame.callee == id) else {
            return self.leave_unseen(thread, slot, (id, callee), output);
        };
        let first_new = output.violations.len();
        while thread.frames.len() > index
            && let Some(frame) = thread.frames.pop()
            && let Some(callee) = callees.named(frame.callee)
        {
            let result = result.take_if(|_| thread.frames.len() == index);
            let call = frame.call.zip(result).map(|(mut call, mut result)| {
                callee.result_type.narrow_value(&mut result);
                if let Some(call) = Rc::get_mut(&mut call) {
                    (call.result, call.end) =
                        (result, self.causality.now(slot, self.position).moment);
                }
                call
            });
            self.close(thread, slot, callee, call.as_ref(), output);
        }
        if self.provisional.since.is_some() {
            self.provisional.hold(&mut output.violations, first_new);
        }
        let (runs, history, windows) = (self.budget(5), self.budget(2), self.budget(6));
        let Store { partials, windows: window_table } = &mut self.store;
        output.tally.evictions += partials.runs.trim(runs, drop)
            + partials.history.trim(history)
            + window_table.trim(windows, drop)
            + std::mem::take(&mut partials.evictions);
        output.tally.doubts += std::mem::take(&mut partials.history.doubts);
    }

    /// Gives a call to the clauses for which it was outermost. Without one, it may have been any
    /// call of the slice, so it breaks the thread's partial matches.
    fn close(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        callee: &Callee,
        call: Option<&Rc<Call>>,
        output: &mut Output,
    ) {
        let mut is_in_doubt = false;
        for uses in &callee.uses {
            let (own, clause) = (&mut thread.clauses[uses.clause], &mut self.clauses[uses.clause]);
            own.depth -= 1;
            if own.depth > 0 {
                continue;
            }
            if own.strand == 0 {
                self.last_strand += 1;
                own.strand = self.last_strand;
            }
            let Rule::Contract { target, spoiler } = &self.contracts.clauses[uses.clause].rule
            else {
                continue;
            };
            let counted = call.is_some_and(|call| {
                let finished = Finished {
                    call,
                    now: self.causality.now(slot, self.position),
                    strand: own.strand,
                    predict: self.predict,
                };
                clause
                    .finish_call((target, spoiler), uses, &finished, &mut self.store, output)
                    .is_ok()
            });
            if uses.opens_spoiler {
                clause.running.leave(slot);
            }
            if !counted {
                own.strand = 0;
                is_in_doubt = true;
            }
        }
        output.tally.doubts += u64::from(is_in_doubt);
    }

    /// An exit with no entry: all that the thread did since the gap was inside this call.
    fn leave_unseen(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        (id, callee): (CalleeId, &Callee),
        output: &mut Output,
    ) {
        let stale = thread.stale_frames.iter().rposition(|frame| frame.callee == id);
        let entered = stale
            .and_then(|index| thread.stale_frames.drain(index..).next())
            .map(|frame| frame.position);
        for uses in &callee.uses {
            thread.clauses[uses.clause].strand = 0;
            self.clauses[uses.clause].void(slot, self.position);
            if let Some(since) = entered.or(self.provisional.since) {
                self.provisional.retract(uses.clause, thread.label.tid, since);
            }
        }
        output.tally.doubts += 1;
    }

    /// The thread is over, so its open calls will never return.
    fn end_calls(&mut self, thread: &mut Thread, slot: Slot, output: &mut Output) {
        if !thread.frames.is_empty() {
            output.tally.doubts += 1;
            self.clauses.iter_mut().for_each(|clause| clause.running.leave(slot));
        }
        *thread = Thread {
            slot: Some(slot),
            label: thread.label.clone(),
            ..Thread::new(0, self.clauses.len())
        };
    }
}
