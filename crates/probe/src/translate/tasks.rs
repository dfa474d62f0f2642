//! Gives each event to the task that its thread is running.
//!
//! A task gets a `tid` of its own, above any thread's, when it first has an event. What one thread
//! runs is ordered, so a signal and a wait link each stretch to the next. Each task also keeps its
//! own open calls, since a fiber may pause inside one.

use contractmon_core::{
    trace::{Op, Tid},
    value::Value,
};
use rustc_hash::FxHashMap;

use super::{Context, Thread, calls::OpenCalls};
use crate::{plan::Reading, record::Record};

const FIRST_TASK_TID: Tid = 1 << 32;
/// Set in the keys that link the stretches of one thread.
const THREAD_KEY: u64 = 1 << 61;
/// Beyond this many, the tasks that are not running are forgotten.
const MAX_TASKS: usize = 1 << 16;
/// Fibers that switch straight to each other leave calls behind that never return.
const MAX_NESTED: usize = 64;

/// What a probe says of a task. Where the runtime gives no serial number, it is 0.
#[derive(Clone, Copy, PartialEq)]
struct Identity {
    address: u64,
    serial: u64,
}

struct Task {
    tid: Tid,
    serial: u64,
    open_calls: OpenCalls,
}

/// A call that runs a task.
#[derive(Clone, Copy)]
struct Run {
    /// `None` if the task could not be read, or the end of the call may go unseen.
    task: Option<Identity>,
    frame: u64,
    return_address: u64,
}

/// A probe at the entry of a function that runs a task.
pub(super) struct StartProbe {
    pub(super) callee: usize,
    pub(super) task: Reading,
    pub(super) serial: Option<Reading>,
}

/// A probe at which a call of such a function may end. Its addresses are the process's.
pub(super) struct StopProbe {
    pub(super) callee: usize,
    /// The return site that it is at, if it is at one.
    pub(super) returns_to: Option<u64>,
    pub(super) address: u64,
}

struct HeldLock {
    lock: Value,
    /// The task that took it, or the thread itself.
    taker: Tid,
}

/// What one thread is running.
#[derive(Default)]
struct Runner {
    /// Outermost first.
    runs: Vec<Run>,
    /// The thread's own, while it runs a task.
    open_calls: OpenCalls,
    /// Whose the thread's last event was, unless that one has signalled since.
    unsignalled: Option<Tid>,
    /// The locks that the thread has been seen to take and still holds.
    locks: Vec<HeldLock>,
    /// No task can have been running since before the last gap.
    is_accounted_for: bool,
}

#[derive(Default)]
pub(super) struct Tasks {
    /// Whether the plan has any probes for tasks.
    pub(super) are_followed: bool,
    pub(super) are_locks_seen: bool,
    by_address: FxHashMap<u64, Task>,
    runners: FxHashMap<u32, Runner>,
    named: Tid,
}

impl Tasks {
    pub(super) fn forget(&mut self) {
        self.by_address.clear();
        self.runners.clear();
    }

    /// Lock probes have gone on or off. Which task each thread runs is still known.
    pub(super) fn forget_locks(&mut self, are_locks_seen: bool) {
        self.are_locks_seen = are_locks_seen;
        for runner in self.runners.values_mut() {
            (runner.unsignalled, runner.locks) = (None, Vec::new());
        }
    }

    /// The thread is seen from its start.
    pub(super) fn thread_started(&mut self, thread: u32) {
        if self.are_followed {
            self.runners.insert(thread, Runner { is_accounted_for: true, ..Runner::default() });
        }
    }

    /// Passes on the thread's event as that of whoever is running, after any that link the two.
    pub(super) fn route(&mut self, thread: u32, op: Op, emit: &mut impl FnMut(Tid, Op)) {
        let Self { by_address, runners, named, are_locks_seen, .. } = self;
        let runner = runners.entry(thread).or_default();
        let run = runner.runs.last().filter(|_| !matches!(op, Op::Name(_) | Op::End));
        let is_in_doubt = run.is_some_and(|run| run.task.is_none());
        let tid = match run.and_then(|run| run.task) {
            None => thread.into(),
            Some(Identity { address, serial }) => {
                let task = by_address.entry(address).or_insert_with(|| {
                    *named += 1;
                    let tid = FIRST_TASK_TID + *named;
                    let name = match serial {
                        0 => format!("task {address:#x}"),
                        _ => format!("task {serial}"),
                    };
                    emit(tid, Op::Name(name));
                    Task { tid, serial, open_calls: OpenCalls::default() }
                });
                task.tid
            }
        };
        if *are_locks_seen && runner.unsignalled != Some(tid) {
            runner.signal(thread, emit);
            emit(tid, Op::Wait { key: link_key(thread) });
            // A lock belongs to the thread, so it covers this task as well.
            if runner.locks.iter().any(|held| held.taker != tid) {
                emit(tid, Op::CatchUp { locks: true });
            }
            runner.unsignalled = Some(tid);
        }
        match &op {
            Op::Acquire { lock, .. } if runner.locks.len() < MAX_NESTED => {
                runner.locks.push(HeldLock { lock: lock.clone(), taker: tid });
            }
            Op::Release { lock, .. } => {
                if let Some(index) = runner.locks.iter().rposition(|held| held.lock == *lock) {
                    runner.locks.remove(index);
                }
            }
            Op::End => drop(runners.remove(&thread)),
            _ => {}
        }
        // A call whose task is not known must join no other.
        match op {
            Op::Exit { callee, .. } if is_in_doubt => emit(tid, Op::Unwind { callee }),
            op => emit(tid, op),
        }
    }

    /// A `drop` clause has ended the life of the object at `address`.
    pub(super) fn end(&mut self, address: u64, emit: &mut impl FnMut(Tid, Op)) {
        if let Some(task) = self.by_address.remove(&address) {
            emit(task.tid, Op::End);
        }
    }

    /// Changes the thread's runs, and gives it the open calls of whoever runs then.
    fn switch(
        &mut self,
        id: u32,
        thread: &mut Thread,
        emit: &mut impl FnMut(Tid, Op),
        change: impl FnOnce(&mut Vec<Run>),
    ) {
        let paused = thread.calls.replace_open_calls(OpenCalls::default());
        if let Some(stored) = self.open_calls_of_current(id) {
            *stored = paused;
        }
        let runner = self.runners.entry(id).or_default();
        // Signalling now spares the task an event after it has moved on or ended.
        if runner.unsignalled != Some(id.into()) {
            runner.signal(id, emit);
        }
        change(&mut runner.runs);
        let resumed = self.open_calls_of_current(id).map(std::mem::take);
        thread.calls.replace_open_calls(resumed.unwrap_or_default());
    }

    /// `None` for a task that has had no event.
    fn open_calls_of_current(&mut self, id: u32) -> Option<&mut OpenCalls> {
        let runner = self.runners.entry(id).or_default();
        match runner.runs.last().and_then(|run| run.task) {
            Some(task) => self.by_address.get_mut(&task.address).map(|task| &mut task.open_calls),
            None => Some(&mut runner.open_calls),
        }
    }

    /// The thread's calls since the gap may have been a task's, so they join none that follow.
    fn account_for(&mut self, id: u32, thread: &Thread, emit: &mut impl FnMut(Tid, Op)) {
        let runner = self.runners.entry(id).or_default();
        if !std::mem::replace(&mut runner.is_accounted_for, true) && thread.calls.has_called() {
            emit(id.into(), Op::Switch);
        }
    }
}

impl Runner {
    fn signal(&mut self, thread: u32, emit: &mut impl FnMut(Tid, Op)) {
        if let Some(last) = self.unsignalled.take() {
            emit(last, Op::Signal { key: link_key(thread) });
        }
    }
}

fn link_key(thread: u32) -> Value {
    Value::Int(THREAD_KEY | u64::from(thread))
}

impl Thread {
    /// A call that runs a task begins.
    pub(super) fn start_task(
        &mut self,
        StartProbe { callee, task, serial }: StartProbe,
        record: &Record,
        context: &mut Context,
    ) {
        let (frame, return_address) = (record.head.frame, record.head.return_address);
        self.sync.settle(None, context);
        let read = |reading| match record.read(reading, &[]) {
            Value::Int(value) => Some(value),
            _ => None,
        };
        let identity = read(task).zip(serial.map_or(Some(0), read));
        let identity = identity.map(|(address, serial)| Identity { address, serial });
        let is_end_seen = context.view.callees[callee].sees_return_to(return_address);
        let id = context.tid;
        let (tasks, emit) = &mut context.tasks();
        tasks.account_for(id, self, emit);
        if let Some(Identity { address, serial }) = identity
            && tasks.by_address.get(&address).is_some_and(|old| old.serial != serial)
        {
            // The address is another task's now, so the old one is over.
            tasks.end(address, emit);
        }
        if tasks.by_address.len() >= MAX_TASKS {
            let running = tasks.runners.values().flat_map(|runner| &runner.runs);
            let running: Vec<u64> = running.filter_map(|run| Some(run.task?.address)).collect();
            tasks.by_address.retain(|address, _| running.contains(address));
        }
        let task = identity.filter(|_| is_end_seen);
        if let Some(unseen) = identity.filter(|_| !is_end_seen)
            && let Some(task) = tasks.by_address.get(&unseen.address)
        {
            // The task will miss the calls of this run.
            emit(task.tid, Op::Switch);
        }
        tasks.switch(id, self, emit, |runs| {
            // An earlier run from this frame has ended unseen.
            runs.truncate(runs.iter().position(|run| run.frame == frame).unwrap_or(runs.len()));
            if runs.len() == MAX_NESTED {
                runs.remove(0);
            }
            runs.push(Run { task, frame, return_address });
        });
    }

    /// The thread passes a place at which such a call ends.
    pub(super) fn stop_task(
        &mut self,
        StopProbe { callee, returns_to, address }: StopProbe,
        record: &Record,
        context: &mut Context,
    ) {
        let id = context.tid;
        let runner = context.view.tasks.runners.entry(id).or_default();
        let is_ending = |run: &Run| {
            run.frame == record.head.frame && returns_to.is_none_or(|to| to == run.return_address)
        };
        let callee = &mut context.view.callees[callee];
        let Some(index) = runner.runs.iter().rposition(is_ending) else {
            // Code that the function tail-calls is also passed by calls that run no task.
            let is_own =
                || callee.code[..callee.own_parts].iter().any(|own| own.contains(&address));
            if !runner.is_accounted_for && (returns_to.is_some() || is_own()) {
                let (tasks, emit) = &mut context.tasks();
                tasks.account_for(id, self, emit);
            }
            return;
        };
        callee.note_return_to(runner.runs[index].return_address);
        self.sync.settle(None, context);
        let (tasks, emit) = &mut context.tasks();
        tasks.switch(id, self, emit, |runs| runs.truncate(index));
    }
}
