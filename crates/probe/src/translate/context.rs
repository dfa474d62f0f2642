//! What the handling of one record has to hand, and the stages that each of its events goes through.

use std::ops::Range;

use contractmon_core::trace::{Event, Op, SiteId, Tid, Unchecked};
use contractmon_elf::Module;
use rustc_hash::FxHashMap;

use super::{
    Callee, Output, Requests, holds, memory, opaque, sight::Sights, sync::SharedSync, tasks::Tasks,
    ways::Ways,
};

/// The plan, in the process's addresses.
#[derive(Default)]
pub(super) struct View {
    pub(super) modules: Vec<Module>,
    pub(super) callees: Vec<Callee>,
    pub(super) primitive_code: Vec<Range<u64>>,
    pub(super) awaits_names: bool,
    pub(super) sights: Sights,
    /// Whether calls are counted by their sites, for the budget.
    pub(super) counts_sites: bool,
    pub(super) memory: memory::MemoryView,
    pub(super) opaque: opaque::OpaqueOrder,
    pub(super) holds: holds::Holds,
    /// By return address.
    pub(super) call_sites: FxHashMap<u64, Option<SiteId>>,
    pub(super) ways: Ways,
    pub(super) tasks: Tasks,
    /// Said when a thread first switches stacks.
    pub(super) unchecked_by_switches: Vec<Unchecked>,
}

/// Where one thread's events go.
pub(super) struct Context<'a, 'b> {
    pub(super) pid: u32,
    pub(super) tid: u32,
    pub(super) view: &'a mut View,
    pub(super) shared: &'a mut SharedSync,
    pub(super) requests: &'a mut Requests,
    pub(super) output: &'a mut Output<'b>,
}

impl Context<'_, '_> {
    pub(super) fn emit(&mut self, op: Op) {
        self.emit_for(self.tid, op);
    }

    pub(super) fn emit_for(&mut self, tid: u32, mut op: Op) {
        if self.view.holds.is_active() {
            self.view.holds.review(tid, &mut op, self.view.opaque.may_be_inside(tid));
        }
        if self.view.opaque.is_active() {
            return self.emit_in_opaque_order(tid, op);
        }
        self.send(tid, op);
    }

    /// Passes the event on as it is.
    pub(super) fn send(&mut self, tid: u32, op: Op) {
        self.view.memory.note_objects(&op);
        if self.view.tasks.are_followed {
            let (tasks, emit) = &mut self.tasks();
            return tasks.route(tid, op, emit);
        }
        self.output.event(self.pid, Event::Thread(tid.into(), op));
    }

    /// The process's tasks, and a way to pass on an event under any `tid`.
    pub(super) fn tasks(&mut self) -> (&mut Tasks, impl FnMut(Tid, Op)) {
        let (pid, output) = (self.pid, &mut *self.output);
        (&mut self.view.tasks, move |tid, op| output.event(pid, Event::Thread(tid, op)))
    }
}
