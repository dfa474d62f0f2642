//! Keeps code whose synchronisation is invisible from making a prediction false.
//!
//! Any two threads that have run such code may have synchronised at any moment since. So each of
//! their events waits on one key beforehand and signals it afterwards, which orders them all as
//! they happened. Violations that really happen are still observed, and predictions between the
//! other threads stand.

use std::ops::Range;

use contractmon_core::{
    trace::{CalleeId, Event, Op, Unchecked},
    value::Value,
};
use contractmon_elf::{Module, runtime, unwind::Caller};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Callee, Context};
use crate::plan::Plan;

/// No semaphore, condition or futex has this address.
const OPAQUE_KEY: Value = Value::Int(1);

/// Whether a thread has run opaque code since the last gap.
#[derive(Clone, Copy, Default, PartialEq)]
enum Standing {
    /// It is older than the gap and has not shown its stack, so it is treated as inside.
    #[default]
    Unknown,
    Outside,
    Inside,
}

#[derive(Default)]
struct Thread {
    standing: Standing,
    /// It has run opaque code that starts threads through another library, such as GLib.
    may_use_wrappers: bool,
    /// The first function of the thread that it is creating.
    start_routine: Option<u64>,
    /// The clauses whose functions it has called.
    clauses: SmallVec<[usize; 4]>,
}

/// What decides whether a clause may have lost a prediction.
#[derive(Default)]
struct Clause {
    name: String,
    callers: usize,
    has_caller_inside: bool,
    is_reported: bool,
}

/// The opaque code of a process, and which threads have run it.
#[derive(Default)]
pub(super) struct OpaqueOrder {
    /// In order of address.
    code: Vec<Range<u64>>,
    names: String,
    using_thread_wrappers: Vec<Range<u64>>,
    clauses: Vec<Clause>,
    clauses_of: FxHashMap<CalleeId, Vec<usize>>,
    has_lock_probes: bool,
    threads: FxHashMap<u32, Thread>,
    /// How many threads have been inside, ended ones too.
    insiders: usize,
}

impl OpaqueOrder {
    /// Takes over a new plan, and keeps what is known of the threads.
    pub(super) fn set_plan(&mut self, plan: &Plan, modules: &[Module], callees: &[Callee]) {
        let opaque = &plan.opaque;
        self.code = opaque.code.iter().map(|code| code.in_process(modules)).collect();
        self.code.sort_unstable_by_key(|range| range.start);
        self.names.clone_from(&opaque.names);
        self.using_thread_wrappers =
            opaque.using_thread_wrappers.iter().map(|code| code.in_process(modules)).collect();
        self.clauses.resize_with(opaque.clauses.len(), Clause::default);
        self.clauses_of.clear();
        for (index, clause) in opaque.clauses.iter().enumerate() {
            self.clauses[index].name.clone_from(&clause.name);
            for (planned, callee) in plan.callees.iter().zip(callees) {
                if planned.definition.functions.iter().any(|id| clause.functions.contains(id)) {
                    self.clauses_of.entry(callee.id).or_default().push(index);
                }
            }
        }
    }

    /// At a gap. `first_thread` is the only thread, if the program is just starting.
    pub(super) fn forget(&mut self, has_lock_probes: bool, first_thread: Option<u32>) {
        (self.has_lock_probes, self.insiders) = (has_lock_probes, 0);
        self.threads.clear();
        let outside = || Thread { standing: Standing::Outside, ..Thread::default() };
        self.threads.extend(first_thread.map(|tid| (tid, outside())));
        for clause in &mut self.clauses {
            (clause.callers, clause.has_caller_inside) = (0, false);
        }
    }

    #[inline]
    pub(super) fn is_active(&self) -> bool {
        self.has_lock_probes && !self.code.is_empty()
    }

    /// Whether the thread may have run opaque code.
    pub(super) fn may_be_inside(&self, tid: u32) -> bool {
        self.is_active()
            && self.threads.get(&tid).is_none_or(|thread| thread.standing != Standing::Outside)
    }

    fn contains(&self, address: u64) -> bool {
        let after = self.code.partition_point(|range| range.start <= address);
        self.code[..after].last().is_some_and(|range| range.contains(&address))
    }

    fn uses_wrappers_at(&self, address: u64) -> bool {
        self.using_thread_wrappers.iter().any(|range| range.contains(&address))
    }

    pub(super) fn note_start_routine(&mut self, tid: u32, routine: u64) {
        self.threads.entry(tid).or_default().start_routine = Some(routine);
    }

    fn note_call(&mut self, tid: u32, callee: CalleeId) {
        let thread = self.threads.entry(tid).or_default();
        for &index in self.clauses_of.get(&callee).into_iter().flatten() {
            if !thread.clauses.contains(&index) {
                thread.clauses.push(index);
                self.clauses[index].callers += 1;
                self.clauses[index].has_caller_inside |= thread.standing == Standing::Inside;
            }
        }
    }

    /// The clauses that may have lost a prediction, each once.
    fn take_unchecked(&mut self) -> Vec<Unchecked> {
        let is_affected = |clause: &&mut Clause| {
            self.insiders > 1
                && clause.callers > 1
                && clause.has_caller_inside
                && !clause.is_reported
        };
        let affected = self.clauses.iter_mut().filter(is_affected);
        let unchecked = affected.map(|clause| {
            clause.is_reported = true;
            Unchecked {
                clause: Some(clause.name.clone()),
                reason: format!(
                    "its calls come from threads that run {}, where locks are invisible, so \
                     nothing was predicted between those threads; describe the locks with `sync` \
                     and `lock` clauses, and pass `--evidence predicted`",
                    self.names
                ),
                withholds: false,
            }
        });
        unchecked.collect()
    }
}

impl Context<'_, '_> {
    /// Emits an event of a process that has opaque code.
    pub(super) fn emit_in_opaque_order(&mut self, tid: u32, op: Op) {
        let is_ordered = self.view.opaque.may_be_inside(tid)
            && !matches!(op, Op::Name(_) | Op::Guard(_) | Op::Snapshot(_));
        let is_last = op == Op::End;
        if let Op::Enter { callee, .. } = op {
            self.view.opaque.note_call(tid, callee);
            self.report_unchecked();
        }
        if is_ordered {
            self.send(tid, Op::Wait { key: OPAQUE_KEY });
        }
        self.send(tid, op);
        if is_last {
            self.view.opaque.threads.remove(&tid);
        } else if is_ordered {
            self.send(tid, Op::Signal { key: OPAQUE_KEY });
        }
    }

    fn report_unchecked(&mut self) {
        for unchecked in self.view.opaque.take_unchecked() {
            self.output.event(self.pid, Event::Unchecked(Box::new(unchecked)));
        }
    }

    /// The thread is running opaque code, which may pass on all that it has done so far.
    pub(super) fn enter_opaque(&mut self, uses_thread_wrappers: bool) {
        let order = &mut self.view.opaque;
        let thread = order.threads.entry(self.tid).or_default();
        thread.may_use_wrappers |= uses_thread_wrappers;
        let before = std::mem::replace(&mut thread.standing, Standing::Inside);
        if before == Standing::Inside {
            return;
        }
        order.insiders += 1;
        thread.clauses.iter().for_each(|&index| order.clauses[index].has_caller_inside = true);
        self.report_unchecked();
        // A thread of unknown standing has signalled after each event already.
        if before == Standing::Outside {
            self.send(self.tid, Op::Signal { key: OPAQUE_KEY });
        }
    }

    /// A probed function has been called from this address.
    #[inline]
    pub(super) fn note_caller(&mut self, return_address: u64) {
        if self.view.opaque.is_active() && self.view.opaque.contains(return_address.wrapping_sub(1))
        {
            self.enter_opaque(self.view.opaque.uses_wrappers_at(return_address.wrapping_sub(1)));
        }
    }

    /// The thread has shown its stack, on which these functions are running, innermost first.
    pub(super) fn note_stack(&mut self, callers: &[Caller]) {
        let order = &mut self.view.opaque;
        if !order.is_active() {
            return;
        }
        // Every thread begins in the C library, and the unwinder stops at its first function.
        let is_whole = callers.last().is_some_and(|last| {
            let home = Module::find(&self.view.modules, last.code);
            last.return_address.is_some()
                && home
                    .is_some_and(|(home, _)| runtime::is_c_library(&self.view.modules[home].binary))
        });
        let shows_opaque = callers.iter().any(|caller| order.contains(caller.code));
        let shows_wrappers = callers.iter().any(|caller| order.uses_wrappers_at(caller.code));
        let standing = &mut order.threads.entry(self.tid).or_default().standing;
        if shows_opaque || *standing == Standing::Unknown && !is_whole {
            let may_hide_wrappers = !is_whole && !order.using_thread_wrappers.is_empty();
            self.enter_opaque(shows_wrappers || may_hide_wrappers);
        } else if *standing == Standing::Unknown {
            *standing = Standing::Outside;
        }
    }

    /// The thread has started another.
    pub(super) fn note_child(&mut self, child: u32) {
        let order = &mut self.view.opaque;
        if !order.is_active() {
            return;
        }
        let is_parent_inside = order.may_be_inside(self.tid);
        let parent = order.threads.entry(self.tid).or_default();
        let routine = parent.start_routine.take();
        let may_be_wrapped = parent.may_use_wrappers
            || parent.standing == Standing::Unknown && !order.using_thread_wrappers.is_empty();
        let is_in_program =
            |routine| Module::find(&self.view.modules, routine).is_some_and(|(home, _)| home == 0);
        let is_inside = routine.map_or(is_parent_inside, |routine| {
            order.contains(routine) || may_be_wrapped && !is_in_program(routine)
        });
        let standing = if is_inside { Standing::Inside } else { Standing::Outside };
        let may_use_wrappers = is_inside
            && (may_be_wrapped || routine.is_some_and(|routine| order.uses_wrappers_at(routine)));
        order.threads.insert(child, Thread { standing, may_use_wrappers, ..Thread::default() });
        order.insiders += usize::from(is_inside);
        self.report_unchecked();
    }
}
