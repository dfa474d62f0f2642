//! Turns one process's records into trace events.

mod callee;
mod calls;
mod holds;
mod memory;
mod opaque;
mod sync;
mod tasks;

use std::ops::Range;

use contract_common::{kind, tier};
use contractmon_core::trace::{Event, Gap, Op, SiteId, Tid, Unchecked};
use contractmon_elf::{Module, code::Step};
use rustc_hash::FxHashMap;

pub(super) use contractmon_core::source::{Catalog, Output};

use self::{callee::Callee, tasks::Tasks};
use super::{Costs, record::Record};
use crate::plan::{Backstop, Code, Plan, Probe, Role};

/// A probe that is in the process.
struct Placed {
    role: Role,
    /// Turns the role's addresses into the process's.
    bias: u64,
    /// In the process.
    address: u64,
    is_backstop: bool,
    tier: u8,
    seconds: f64,
    hits: u64,
}

/// The plan, in the process's addresses.
#[derive(Default)]
struct View {
    modules: Vec<Module>,
    callees: Vec<Callee>,
    primitive_code: Vec<Range<u64>>,
    awaits_names: bool,
    memory: memory::MemoryView,
    opaque: opaque::OpaqueOrder,
    holds: holds::Holds,
    /// By return address.
    call_sites: FxHashMap<u64, Option<SiteId>>,
    tasks: Tasks,
    /// Said when a thread first switches stacks.
    unchecked_by_switches: Vec<Unchecked>,
}

#[derive(Default)]
struct Thread {
    calls: calls::Calls,
    sync: sync::ThreadSync,
}

/// What the records ask of the one who holds the probes.
#[derive(Default)]
pub(super) struct Requests {
    /// The process's code, or the thread that anchors the probes, may have changed.
    pub(super) refresh: bool,
    pub(super) has_execed: bool,
    pub(super) has_started: bool,
    /// Stops that the loader probes have caused, and that the tracer has yet to see.
    pub(super) pauses: u32,
    pub(super) children: Vec<u32>,
    /// Callees, and addresses that they were found to return to unseen.
    pub(super) return_sites: Vec<(usize, u64)>,
    /// Callees that were called from a place which only their backstop sees.
    pub(super) unknown_callers: Vec<usize>,
}

pub(super) struct Translator {
    pub(super) pid: u32,
    pub(super) anchor: u32,
    pub(super) is_traced: bool,
    pub(super) requests: Requests,
    /// Seconds of the target's time that contract probes and lock probes have taken.
    pub(super) spent: [f64; 2],
    pub(super) records: u64,
    costs: Costs,
    placed: FxHashMap<u32, Placed>,
    view: View,
    threads: FxHashMap<u32, Thread>,
    shared: sync::SharedSync,
    window: u32,
    losses: u64,
    /// Records that came too late to be put in order.
    stragglers: u64,
    /// Probes may be missing or wrong, so records count for nothing until this window.
    suspended_until: Option<Option<u32>>,
    /// The program starts with one thread, so its first window needs no gap.
    is_pristine: bool,
}

fn is_later(window: u32, than: u32) -> bool {
    window.wrapping_sub(than).cast_signed() > 0
}

impl Translator {
    pub(super) fn new(pid: u32, losses: u64, costs: Costs) -> Self {
        Self {
            pid,
            anchor: pid,
            is_traced: false,
            requests: Requests::default(),
            spent: [0.0; 2],
            records: 0,
            costs,
            placed: FxHashMap::default(),
            view: View::default(),
            threads: FxHashMap::default(),
            shared: sync::SharedSync::default(),
            window: 0,
            losses,
            stragglers: 0,
            suspended_until: Some(None),
            is_pristine: false,
        }
    }

    pub(super) fn set_plan(&mut self, plan: &Plan, modules: &[Module], output: &mut Output) {
        let in_process = |code: &Code| code.in_process(modules);
        let callees = Callee::keep_rests(Callee::all_of(plan, modules, output), &self.view.callees);
        // A new plan may keep the probes, and then brings no gap.
        let mut tasks = std::mem::take(&mut self.view.tasks);
        tasks.are_followed = plan.callees.iter().any(|callee| callee.runs_tasks);
        self.view.opaque.set_plan(plan, modules, &callees);
        self.view.holds.set_plan(plan, &callees);
        self.view = View {
            opaque: std::mem::take(&mut self.view.opaque),
            holds: std::mem::take(&mut self.view.holds),
            memory: memory::MemoryView::new(&plan.memory, &callees),
            modules: modules.to_vec(),
            callees,
            primitive_code: plan.primitive_code.iter().map(in_process).collect(),
            awaits_names: plan.unresolved.is_some(),
            call_sites: FxHashMap::default(),
            tasks,
            unchecked_by_switches: plan.unchecked_by_switches.clone(),
        };
    }

    pub(super) fn place(&mut self, site: u32, probe: &Probe, module: &Module) {
        let seconds = match probe.step {
            _ if probe.on_return => self.costs.uretprobe,
            Step::Emulated => self.costs.emulated,
            Step::SingleStepped => self.costs.single_stepped,
        };
        self.placed.insert(
            site,
            Placed {
                role: probe.role.clone(),
                bias: module.bias,
                address: probe.address.wrapping_add(module.bias),
                is_backstop: probe.backstop.is_some(),
                tier: probe.site.tier,
                seconds,
                hits: 0,
            },
        );
    }

    pub(super) fn remove(&mut self, site: u32) {
        self.placed.remove(&site);
    }

    pub(super) fn hits(&self, site: u32) -> u64 {
        self.placed.get(&site).map_or(0, |placed| placed.hits)
    }

    /// The backstop is about to come out.
    pub(super) fn note_rest(&mut self, backstop: Backstop) {
        if let Backstop::Returns(callee) = backstop {
            self.view.callees[callee].sees_all_returns = false;
        }
    }

    /// The likely cost of a hit that left no record.
    pub(super) fn mean_cost(&self) -> f64 {
        let (seconds, hits) = self.placed.values().fold((0.0, 0), |(seconds, hits), placed| {
            (seconds + placed.seconds * placed.hits as f64, hits + placed.hits)
        });
        if hits == 0 { self.costs.emulated } else { seconds / hits as f64 }
    }

    pub(super) fn suspend(&mut self) {
        self.suspended_until = Some(None);
    }

    pub(super) fn is_suspended(&self) -> bool {
        self.suspended_until == Some(None)
    }

    /// A window has opened with all its probes in place.
    pub(super) fn resume(&mut self, window: u32, is_pristine: bool) {
        if self.is_suspended() {
            self.suspended_until = Some(Some(window));
            self.is_pristine = is_pristine;
        }
    }

    pub(super) fn translate(&mut self, record: &Record, output: &mut Output) {
        self.records += 1;
        let head = record.head;
        let loader_role = match head.kind {
            kind::PROBE | kind::PROBE_BEFORE_STACK => {
                let Some(placed) = self.placed.get_mut(&head.site) else { return };
                placed.hits += 1;
                self.spent[usize::from(placed.tier == tier::LOCKS)] += placed.seconds;
                (placed.tier == 0).then(|| placed.role.clone())
            }
            kind::STACK => {
                self.spent[0] += self.costs.emulated;
                None
            }
            kind::THREAD_START | kind::THREAD_END | kind::FORK | kind::EXEC => None,
            _ => {
                self.spent[1] += self.costs.tracepoint;
                None
            }
        };
        match (head.kind, loader_role) {
            (kind::FORK, _) => self.requests.children.push(record.word(0) as u32),
            (kind::EXEC, _) => {
                (self.requests.has_execed, self.requests.refresh) = (true, true);
                self.suspend();
            }
            (_, Some(role)) => {
                self.requests.has_started |= role == Role::Start;
                self.requests.refresh = true;
                if self.is_traced && head.tid == self.pid {
                    self.requests.pauses += 1;
                } else if self.view.awaits_names {
                    // The new code may run before its probes are in.
                    self.suspend();
                }
            }
            (kind::THREAD_END, _) if head.tid == self.anchor => {
                self.requests.refresh = true;
                self.suspend();
            }
            _ if self.is_in_order(head.window, head.losses, output) => {
                self.translate_in_order(record, output)
            }
            _ => {}
        }
    }

    /// Puts a gap before the first record of a window, or after a loss.
    fn is_in_order(&mut self, window: u32, losses: u64, output: &mut Output) -> bool {
        if let Some(until) = self.suspended_until {
            if until.is_none_or(|until| is_later(until, window)) {
                return false;
            }
            (self.suspended_until, self.window) = (None, window.wrapping_sub(1));
        }
        if window == self.window && losses == self.losses {
            return true;
        }
        // Another thread has already shown the gap. Letting this record follow it would hide
        // that its own thread may yet lose one.
        if is_later(self.window, window) || losses < self.losses {
            self.stragglers += u64::from(window == self.window);
            return false;
        }
        self.window = window;
        self.gap(losses, output);
        true
    }

    /// Counts losses that no record has shown, since none came after them.
    pub(super) fn note_losses(&mut self, losses: u64, output: &mut Output) {
        if losses > self.losses || self.stragglers > 0 {
            self.gap(losses.max(self.losses), output);
        }
    }

    fn gap(&mut self, losses: u64, output: &mut Output) {
        let lost = losses - self.losses + std::mem::take(&mut self.stragglers);
        // What was lost may have been an `exec` or a `dlopen`.
        self.requests.refresh |= losses > self.losses;
        self.losses = losses;
        self.threads.clear();
        self.shared = sync::SharedSync::default();
        let locks = self.window as u8 & tier::LOCKS != 0;
        let is_pristine = std::mem::take(&mut self.is_pristine) && lost == 0;
        let is_start = is_pristine && locks;
        self.view.tasks.forget();
        self.view.tasks.are_locks_seen = locks;
        if is_pristine {
            self.view.tasks.thread_started(self.pid);
        }
        self.view.opaque.forget(locks, is_start.then_some(self.pid));
        self.view.holds.forget(is_start.then_some(self.pid));
        if !is_start {
            output.event(self.pid, Event::Gap(Gap { lost, locks, stacks: true }));
        }
    }

    fn translate_in_order(&mut self, record: &Record, output: &mut Output) {
        let (tid, pid) = (record.head.tid, self.pid);
        match record.head.kind {
            kind::THREAD_START => return self.start_thread(record, output),
            kind::THREAD_END => return self.end_thread(record, output),
            _ => {}
        }
        let thread = self.threads.entry(tid).or_default();
        let context = &mut Context { pid, tid, view: &mut self.view, output };
        let placed = self.placed.get(&record.head.site);
        let learnt = &mut self.requests.return_sites;
        match (record.head.kind, placed.map(|placed| (&placed.role, placed.bias))) {
            (kind::STACK, _) => calls::stack(thread, &mut self.shared, record, context),
            (kind::PROBE | kind::PROBE_BEFORE_STACK, Some((role, bias))) => match role {
                Role::Entry { callee, arguments } => {
                    if placed.is_some_and(|placed| placed.is_backstop) {
                        if thread.calls.was_seen_at_caller(*callee, record) {
                            return;
                        }
                        // A window may open between a caller's probe and this one.
                        let unknown = &mut self.requests.unknown_callers;
                        if (thread.calls.has_called()
                            || !context.view.callees[*callee].has_site(record.head.return_address))
                            && !unknown.contains(callee)
                        {
                            unknown.push(*callee);
                        }
                    }
                    let entered = (*callee, &arguments[..]);
                    calls::entry(thread, &mut self.shared, record, entered, learnt, context)
                }
                &Role::TaskStart { callee, task, serial } => {
                    tasks::start(thread, &mut self.shared, record, (callee, task, serial), context);
                    context.view.callees[callee].learn(callee, record.head.return_address, learnt);
                }
                &Role::TaskStop { callee, returns_to } => {
                    let returns_to = returns_to.map(|address| address.wrapping_add(bias));
                    let stop = (callee, returns_to, placed.map_or(0, |placed| placed.address));
                    tasks::stop(thread, &mut self.shared, record, stop, context);
                }
                Role::StackSwitch => {
                    for unchecked in std::mem::take(&mut context.view.unchecked_by_switches) {
                        context.output.event(pid, Event::Unchecked(Box::new(unchecked)));
                    }
                    context.emit(Op::Switch);
                }
                Role::Exit { callee, result, returns_to } => {
                    let returns_to = returns_to.map(|address| address.wrapping_add(bias));
                    calls::exit(
                        thread,
                        &mut self.shared,
                        record,
                        (*callee, *result, returns_to),
                        context,
                    );
                }
                Role::TailCall { callee, address } => {
                    thread.calls.note_jump(*callee, record.head.frame, address.wrapping_add(bias))
                }
                Role::Primitive(primitive) => {
                    thread.sync.primitive(*primitive, record, &mut self.shared, context)
                }
                Role::Outcome { returns_to } => {
                    thread.sync.outcome(
                        record,
                        returns_to.map(|address| address.wrapping_add(bias)),
                        &mut self.shared,
                        context,
                    );
                }
                Role::Loader | Role::Start => {}
            },
            _ => thread.sync.tracepoint(record, &mut self.shared, context),
        }
    }

    fn start_thread(&mut self, record: &Record, output: &mut Output) {
        let (child, thread_pointer) = (record.word(0) as u32, record.word(1));
        // The pointer is being reused, so whoever was joining its last thread has finished.
        for tid in self.shared.take_joiner(thread_pointer).into_iter().chain([record.head.tid]) {
            let context = &mut Context { pid: self.pid, tid, view: &mut self.view, output };
            self.threads.entry(tid).or_default().sync.settle(None, &mut self.shared, context);
        }
        self.shared.thread_started(thread_pointer);
        self.threads.insert(
            child,
            Thread { calls: calls::Calls::newborn(), sync: sync::ThreadSync::newborn() },
        );
        let context =
            &mut Context { pid: self.pid, tid: record.head.tid, view: &mut self.view, output };
        context.emit(Op::Fork { child: child.into() });
        context.note_child(child);
        self.view.tasks.thread_started(child);
    }

    fn end_thread(&mut self, record: &Record, output: &mut Output) {
        let tid = record.head.tid;
        let context = &mut Context { pid: self.pid, tid, view: &mut self.view, output };
        self.threads.remove(&tid).unwrap_or_default().sync.settle(
            Some(u64::MAX),
            &mut self.shared,
            context,
        );
        context.emit(Op::End);
        self.shared.thread_ended(record.word(0), tid);
    }

    /// Ends the calls that were running before their window, and have since returned unseen.
    pub(super) fn expire_inherited_calls(&mut self, output: &mut Output) {
        for (&tid, thread) in &mut self.threads {
            thread.calls.expire(&mut Context { pid: self.pid, tid, view: &mut self.view, output });
        }
    }
}

/// Where one thread's events go.
struct Context<'a, 'b> {
    pid: u32,
    tid: u32,
    view: &'a mut View,
    output: &'a mut Output<'b>,
}

impl Context<'_, '_> {
    fn emit(&mut self, op: Op) {
        self.emit_for(self.tid, op);
    }

    fn emit_for(&mut self, tid: u32, mut op: Op) {
        if self.view.holds.is_active() {
            self.view.holds.review(tid, &mut op, self.view.opaque.may_be_inside(tid));
        }
        if self.view.opaque.is_active() {
            return self.emit_in_opaque_order(tid, op);
        }
        self.send(tid, op);
    }

    /// Passes the event on as it is.
    fn send(&mut self, tid: u32, op: Op) {
        self.view.memory.note_objects(&op);
        if self.view.tasks.are_followed {
            let (tasks, emit) = &mut self.tasks();
            return tasks.route(tid, op, emit);
        }
        self.output.event(self.pid, Event::Thread(tid.into(), op));
    }

    /// The process's tasks, and a way to pass on an event under any `tid`.
    fn tasks(&mut self) -> (&mut Tasks, impl FnMut(Tid, Op)) {
        let (pid, output) = (self.pid, &mut *self.output);
        (&mut self.view.tasks, move |tid, op| output.event(pid, Event::Thread(tid, op)))
    }

    fn call_site(&mut self, return_address: u64) -> Option<SiteId> {
        if let Some(&known) = self.view.call_sites.get(&return_address) {
            return known;
        }
        // One byte back is inside the call, and so on its line.
        let (module, own) = Module::find(&self.view.modules, return_address.wrapping_sub(1))?;
        let binary = &self.view.modules[module].binary;
        // No fix goes in the C library, and its debug information is large.
        let site = self.output.site(match contractmon_elf::runtime::is_c_library(binary) {
            true => binary.locate_by_symbol(own),
            false => binary.locate(own),
        });
        self.view.call_sites.insert(return_address, site);
        site
    }
}
