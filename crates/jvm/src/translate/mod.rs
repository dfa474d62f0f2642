//! Turns one JVM's records into the events of a trace.
//!
//! `calls` makes entries and exits, with `values` and `frames`. `order` makes the events of
//! synchronisation, and `blind` says what the agent could not rewrite.

mod blind;
mod calls;
mod frames;
mod order;
mod values;

use std::sync::Arc;

use contractmon_core::{
    source::{Note, Notice, Output},
    trace::{CalleeId, Event, Gap, Op, SiteId, Tid},
};
use rustc_hash::{FxHashMap, FxHashSet};

use self::{blind::Blind, calls::Callee, frames::Sites, order::Order};
use crate::{
    governor::{Costs, bits},
    plan::Plan,
    record::{Kind, Record},
};

/// Why a window ended. The numbers are those of `Window.java`.
const ASKED: u16 = 0;
const FULL: u16 = 1;
/// What a record is taken to cost until some have been timed, and at most: a longer sample is of a
/// thread that lost its CPU.
const FIRST_RECORD_SECONDS: f64 = 80e-9;
const MAX_RECORD_SECONDS: f64 = 1e-6;
const MAX_STACK_SECONDS: f64 = 500e-6;
/// A hook that finds its receiver to be of no watched type.
const MISS_SECONDS: f64 = 6e-9;
/// The JVM tells of a thread's end only when another starts.
const MAX_THREADS: usize = 1 << 18;

/// What is known of one thread, within one window.
#[derive(Default)]
struct Thread {
    /// Its open calls: the agent's number for each, and what it is in the trace. A task's is nothing.
    open: Vec<(u16, Option<CalleeId>)>,
    /// The calls that it was found to be inside, whose entries were not seen.
    enclosing: Vec<CalleeId>,
    /// The tasks that it is running, innermost last.
    tasks: Vec<Tid>,
    /// The callers of its next call.
    stack: Option<String>,
    /// What finding those cost.
    stack_seconds: f64,
    order: order::OfThread,
}

/// The window that is open.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub(crate) groups: u32,
    /// How long it was open, once it has closed.
    pub(crate) seconds: Option<f64>,
}

pub(crate) struct Translator {
    pid: u32,
    plan: Arc<Plan>,
    callees: FxHashMap<u16, Callee>,
    sites: Sites,
    threads: FxHashMap<Tid, Thread>,
    named_tasks: FxHashSet<Tid>,
    order: Order,
    blind: Blind,
    /// Counts the objects of which only their presence is known.
    strangers: u64,
    has_lost_events: bool,
    record_seconds: f64,
    /// `None` until the first has opened.
    pub(crate) window: Option<Window>,
    /// How many have opened.
    pub(crate) windows: u64,
    /// Since the caller last took them.
    pub(crate) costs: Costs,
    /// How many hooks went in at first.
    pub(crate) hooks: Option<usize>,
}

impl Translator {
    pub(crate) fn new(pid: u32, plan: Arc<Plan>) -> Self {
        Self {
            pid,
            plan,
            callees: FxHashMap::default(),
            sites: Sites::default(),
            threads: FxHashMap::default(),
            named_tasks: FxHashSet::default(),
            order: Order::default(),
            blind: Blind::default(),
            strangers: 0,
            has_lost_events: false,
            record_seconds: FIRST_RECORD_SECONDS,
            window: None,
            windows: 0,
            costs: [0.0; 32],
            hooks: None,
        }
    }

    /// Whether synchronisation is seen well enough to predict from.
    pub(crate) fn predicts(&self) -> bool {
        self.plan.conditions.predicts && !self.blind.misses_order
    }

    fn groups(&self) -> u32 {
        self.window.map_or(0, |window| window.groups)
    }

    pub(crate) fn translate(&mut self, record: Record, output: &mut Output) {
        let Some(kind) = record.kind else { return self.lose_notes(output) };
        let seconds = || record.number() as f64 * 1e-9;
        match kind {
            Kind::Enter => self.enter(record, output),
            Kind::Exit | Kind::Throw => self.leave(record, kind == Kind::Throw, output),
            Kind::Acquire
            | Kind::Release
            | Kind::WaitBegin
            | Kind::WaitEnd
            | Kind::Write
            | Kind::Read
            | Kind::Fork
            | Kind::Join
            | Kind::Initialising
            | Kind::Initialised => {
                self.charge(self.groups(), self.record_seconds);
                self.synchronise(kind, record, output)
            }
            Kind::Name => self.introduce(record, output),
            Kind::End => {
                if self.threads.remove(&record.thread).is_some() {
                    output.event(self.pid, Event::Thread(record.thread, Op::End));
                }
            }
            Kind::Stack | Kind::Enclosed => {
                let thread = self.threads.entry(record.thread).or_default();
                thread.stack_seconds += seconds().min(MAX_STACK_SECONDS);
                match kind {
                    Kind::Stack => thread.stack = Some(record.text(0)),
                    _ => self.restate(record, output),
                }
            }
            Kind::Guard => self.state_guard(record, output),
            Kind::Snapshot => self.snapshot(record, output),
            Kind::Site => self.sites.declare(record.second, &record.text(0)),
            Kind::Callee => {
                let callee = Callee::new(&record.text(0), &self.plan);
                self.blind.found.extend(callee.functions());
                self.callees.insert(record.first, callee);
            }
            Kind::Misses => {
                self.charge(record.number() as u32, f64::from(record.first) * MISS_SECONDS)
            }
            Kind::Cost => {
                self.record_seconds +=
                    (seconds().min(MAX_RECORD_SECONDS) - self.record_seconds) / 32.0
            }
            Kind::Opened => self.open(record, output),
            Kind::Closed => {
                // Under a budget a full ring only ends the window, which coverage shows.
                let is_planned = record.first == ASKED
                    || record.first == FULL && self.plan.conditions.has_budget;
                self.has_lost_events |= !is_planned;
                self.window =
                    self.window.map(|window| Window { seconds: Some(seconds()), ..window });
            }
            Kind::Rewritten => self.hooks = Some(record.number() as usize),
            Kind::Unwatched | Kind::Stale | Kind::Fresh | Kind::Loaded => {
                self.take_note(kind, record, output)
            }
        }
    }

    fn open(&mut self, record: Record, output: &mut Output) {
        self.window = Some(Window { groups: record.number() as u32, seconds: None });
        self.windows += 1;
        let is_from_start = record.first == 1;
        if !is_from_start || !self.predicts() {
            self.gap(output);
        }
        self.order.is_from_start = is_from_start;
    }

    /// How many events were lost is not known, since the hooks go off at the first.
    fn gap(&mut self, output: &mut Output) {
        let lost = std::mem::take(&mut self.has_lost_events).into();
        output.event(self.pid, Event::Gap(Gap { lost, locks: self.predicts(), stacks: true }));
        self.threads.clear();
        self.named_tasks.clear();
        self.order = Order::default();
    }

    /// No more records will come.
    pub(crate) fn finish(&mut self, output: &mut Output) {
        if self.has_lost_events {
            self.gap(output);
        }
        output.event(self.pid, Event::ProcessEnd);
    }

    fn introduce(&mut self, record: Record, output: &mut Output) {
        if self.threads.len() >= MAX_THREADS {
            self.has_lost_events = true;
            self.gap(output);
        }
        let name = record.text(0);
        self.meet(record.thread, &name, output);
        output.event(self.pid, Event::Thread(record.thread, Op::Name(name)));
    }

    /// Shares a cost among those of the groups that are on.
    fn charge(&mut self, groups: u32, seconds: f64) {
        let groups = groups & self.groups();
        match groups.count_ones() {
            1 => self.costs[groups.trailing_zeros() as usize] += seconds,
            count => bits(groups).for_each(|bit| self.costs[bit] += seconds / f64::from(count)),
        }
    }

    /// An event of the thread, or of the task that it is running.
    fn emit(&self, thread: Tid, op: Op, output: &mut Output) {
        output.event(self.pid, Event::Thread(self.actor(thread), op));
    }

    fn actor(&self, thread: Tid) -> Tid {
        let task = || self.threads.get(&thread)?.tasks.last().copied();
        if self.named_tasks.is_empty() { thread } else { task().unwrap_or(thread) }
    }

    fn site(&mut self, number: u32, output: &mut Output) -> Option<SiteId> {
        self.sites.id(number, None, output)
    }

    fn warn(&self, text: String, output: &mut Output) {
        output.sink.notice(output.watch, self.pid, Notice::Note(Note::Warning(text)));
    }
}
