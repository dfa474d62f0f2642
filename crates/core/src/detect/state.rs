//! All that a detector keeps but its threads, so that one of those can be borrowed beside it.

use std::sync::Arc;

use super::{
    Options, Output,
    atomicity::{Atomicity, Store},
    call::Key,
    callees::Callees,
    causality::{Causality, Channel},
    clock::Slot,
    discipline::Discipline,
    handoff::Sending,
    provisional::Provisional,
    serial::Accesses,
    table::Table,
    thread::Thread,
};
use crate::{
    contract::{Contracts, Rule},
    trace::Op,
};

/// How the memory budget is divided.
mod share {
    pub(super) const CHANNELS: usize = 3;
    pub(super) const RUNS: usize = 5;
    pub(super) const HISTORY: usize = 2;
    pub(super) const WINDOWS: usize = 6;
    pub(super) const FOR_CONTRACTS: usize = CHANNELS + RUNS + HISTORY + WINDOWS;
    pub(super) const ACCESSES: usize = 4;
    pub(super) const LIFETIMES: usize = 1;
    pub(super) const DISCIPLINE: usize = 3;
    pub(super) const FOR_ALL: usize = FOR_CONTRACTS + ACCESSES + LIFETIMES + DISCIPLINE;
}

pub(super) struct State {
    pub(super) contracts: Arc<Contracts>,
    pub(super) options: Options,
    /// Whether synchronisation is being seen.
    pub(super) predict: bool,
    pub(super) position: u64,
    pub(super) is_after_gap: bool,
    pub(super) last_strand: u64,
    pub(super) causality: Causality,
    /// One for each `contract` clause.
    pub(super) checkers: Vec<Atomicity>,
    pub(super) store: Store,
    pub(super) provisional: Provisional,
    /// At most one for each pattern of a running call.
    pub(super) sending: Vec<Sending>,
    pub(super) accesses: Table<Key, Accesses>,
    /// `None` unless a clause needs it, which spares each acquire a lookup.
    pub(super) discipline: Option<Discipline>,
    share_bytes: usize,
}

impl State {
    pub(super) fn new(contracts: Arc<Contracts>, options: Options) -> Self {
        let checkers = contracts.clauses.iter().enumerate().filter_map(|(index, clause)| {
            let Rule::Contract { target, spoiler } = &clause.rule else { return None };
            Some(Atomicity::new(index, target, spoiler, clause.variables.len()))
        });
        let checkers: Vec<_> = checkers.collect();
        let only_contracts = checkers.len() == contracts.clauses.len();
        let shares = if only_contracts { share::FOR_CONTRACTS } else { share::FOR_ALL };
        let needs_locks = contracts.clauses.iter().any(|clause| clause.rule.needs_locks());
        Self {
            checkers,
            contracts,
            options,
            predict: options.predict,
            position: 0,
            is_after_gap: false,
            last_strand: 0,
            causality: Causality::default(),
            store: Store::default(),
            provisional: Provisional::default(),
            sending: Vec::new(),
            accesses: Table::default(),
            discipline: needs_locks.then(Discipline::default),
            share_bytes: options.state_bytes / shares,
        }
    }

    pub(super) fn forget(&mut self) {
        self.causality = Causality::default();
        self.store = Store::default();
        self.checkers.iter_mut().for_each(Atomicity::forget);
        self.sending.clear();
        self.accesses = Table::default();
        self.discipline = self.discipline.take().map(|_| Discipline::default());
        self.is_after_gap = true;
    }

    pub(super) fn max_known_threads(&self) -> usize {
        8 * self.options.max_threads.max(Options::default().max_threads)
    }

    fn budget(&self, shares: usize) -> usize {
        self.share_bytes * shares * (1 + self.causality.slot_count() / 64).min(4)
    }

    pub(super) fn trim_channels(&mut self) -> u64 {
        self.causality.trim(self.budget(share::CHANNELS))
    }

    pub(super) fn trim_contracts(&mut self, output: &mut Output) {
        let [runs, history, windows] =
            [share::RUNS, share::HISTORY, share::WINDOWS].map(|shares| self.budget(shares));
        let Store { partials, windows: window_table, .. } = &mut self.store;
        let evictions = partials.runs.trim(runs, drop)
            + partials.history.trim(history)
            + window_table.trim(windows, drop)
            + std::mem::take(&mut partials.evictions);
        output.tally.evictions += evictions;
        output.blind.evicted.contracts += evictions;
    }

    pub(super) fn trim_rules(&mut self, output: &mut Output) {
        let [accesses, lifetimes, discipline] =
            [share::ACCESSES, share::LIFETIMES, share::DISCIPLINE]
                .map(|shares| self.budget(shares));
        let accesses = self.accesses.trim(accesses, drop);
        let lifetimes = self.store.partials.lifetimes.trim(lifetimes);
        let discipline = self.discipline.as_mut().map_or(0, |tables| tables.trim(discipline));
        output.tally.evictions += self.trim_channels() + accesses + lifetimes + discipline;
        let evicted = &mut output.blind.evicted;
        evicted.serial += accesses;
        evicted.everything += lifetimes;
        evicted.discipline += discipline;
    }

    #[inline]
    pub(super) fn hold_provisionally(&mut self, first_new: usize, output: &mut Output) {
        if self.provisional.since.is_some() {
            self.provisional.hold(&mut output.violations, first_new);
        }
    }

    #[inline(always)]
    pub(super) fn apply(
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
                    self.enter(thread, slot, (id, callee), (arguments, site), output);
                }
                return;
            }
            Op::Exit { callee, result } => {
                return self.leave(thread, slot, callee, Some(result), callees, output);
            }
            Op::Unwind { callee } => {
                return self.leave(thread, slot, callee, None, callees, output);
            }
            Op::Acquire { lock, shared, site } => self.acquire(thread, slot, (lock, shared), site),
            Op::Release { lock, shared } => {
                thread.confirm_hold(&lock, output);
                self.release(thread, slot, lock, shared)
            }
            op => self.apply_rare(thread, slot, op, output),
        }
        match self.discipline {
            Some(_) => self.trim_rules(output),
            None => output.tally.evictions += self.trim_channels(),
        }
    }

    #[inline(never)]
    fn apply_rare(&mut self, thread: &mut Thread, slot: Slot, op: Op, output: &mut Output) {
        let signals = self.predict && thread.described_calls == 0;
        match op {
            Op::Signal { key } if signals => {
                self.causality.release(slot, Channel::Signal(key), false)
            }
            Op::Wait { key } if signals => {
                self.causality.acquire(slot, Channel::Signal(key), false)
            }
            Op::CatchUp { locks } if self.predict => {
                self.causality.catch_up(slot);
                if locks {
                    thread.unseen_locks_until = Some(self.position);
                }
            }
            Op::Switch => thread.break_strands(),
            Op::Guard(guard) => thread.expect_guard(*guard),
            Op::Snapshot(snapshot) => {
                let first_new = output.violations.len();
                self.check_invariant(thread, *snapshot, output);
                self.hold_provisionally(first_new, output);
            }
            Op::End => {
                // The next to lock a robust mutex takes it from its dead owner.
                while let Some(held) = thread.locks.last().cloned() {
                    self.release(thread, slot, held.lock, held.shared);
                }
                self.end_calls(thread, slot, output);
                self.causality.end_thread(slot);
            }
            _ => {}
        }
    }
}
