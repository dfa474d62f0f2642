//! Hands each record that counts to the part that understands it, with its thread's state.

use contract_common::{Head, kind, tier};
use contractmon_core::trace::{Event, Op};
use rustc_hash::FxHashMap;

use super::{
    Context, Output, Translator,
    calls::{Calls, ExitProbe},
    placed::Placed,
    sync::ThreadSync,
    tasks::{StartProbe, StopProbe},
};
use crate::{plan::Role, record::Record};

/// What a thread has been seen to do since the last gap.
#[derive(Default)]
pub(super) struct Thread {
    pub(super) calls: Calls,
    pub(super) sync: ThreadSync,
}

/// By thread id.
pub(super) type Threads = FxHashMap<u32, Thread>;

impl Translator {
    pub(super) fn translate_in_order(&mut self, record: &Record, output: &mut Output) {
        let Self { pid, view, shared, requests, threads, placed, progress, .. } = self;
        let &Head { tid, window, .. } = record.head;
        let context = &mut Context { pid: *pid, tid, view, shared, requests, output };
        match record.head.kind {
            kind::THREAD_START => start_thread(threads, record, context),
            kind::THREAD_END => end_thread(threads, record, context),
            kind::STACK => threads.entry(tid).or_default().take_stack(record, context),
            kind::CALLERS => threads.entry(tid).or_default().take_callers(record, context),
            kind::PROBE | kind::PROBE_BEFORE_STACK => {
                let Some(placed) = placed.get(&record.head.site) else { return };
                if !context.view.sights.admit(placed, window) {
                    threads.entry(tid).or_default().pass_unwatched(placed, record);
                } else if placed.tier != tier::LOCKS || progress.has_locks_in(window) {
                    threads.entry(tid).or_default().hit(placed, record, context);
                }
            }
            _ if !progress.has_locks_in(window) => {}
            _ => threads.entry(tid).or_default().sync.tracepoint(record, context),
        }
    }

    /// Ends the calls that were running before their window, and have since returned unseen.
    pub(crate) fn expire_inherited_calls(&mut self, output: &mut Output) {
        self.for_each_thread(Calls::expire, output);
    }

    /// Ends them whether or not they have returned. Each thread's next stack shows those that have not.
    pub(super) fn end_inherited_calls(&mut self, output: &mut Output) {
        self.for_each_thread(Calls::end_inherited, output);
    }

    fn for_each_thread(&mut self, work: fn(&mut Calls, &mut Context), output: &mut Output) {
        let Self { pid, view, shared, requests, threads, .. } = self;
        for (&tid, thread) in threads {
            work(
                &mut thread.calls,
                &mut Context { pid: *pid, tid, view, shared, requests, output },
            );
        }
    }
}

impl Thread {
    /// A probe has fired that is on its way in or out. The stack that it may bring still tells which
    /// watched calls the thread is inside, and the kernel side will not send another.
    fn pass_unwatched(&mut self, placed: &Placed, record: &Record) {
        if let (Role::Entry { callee, .. }, kind::PROBE_BEFORE_STACK) =
            (&placed.role, record.head.kind)
        {
            self.calls.await_stack_only(*callee, record.head);
        }
    }

    fn hit(&mut self, placed: &Placed, record: &Record, context: &mut Context) {
        let in_process = |address: u64| address.wrapping_add(placed.bias);
        match placed.role {
            Role::Entry { callee, ref arguments } => {
                if placed.is_backstop {
                    if self.calls.was_seen_at_caller(callee, record) {
                        return;
                    }
                    self.note_unknown_caller(callee, record, context);
                }
                self.enter(callee, arguments, placed.keeps_frame_pointer, record, context);
            }
            Role::Exit { callee, result, returns_to } => {
                let returns_to = returns_to.map(in_process);
                self.exit(ExitProbe { callee, result, returns_to }, record, context);
            }
            Role::TailCall { callee, address } => {
                self.calls.note_jump(callee, record.head, in_process(address));
            }
            Role::TaskStart { callee, task, serial } => {
                self.start_task(StartProbe { callee, task, serial }, record, context);
                context.learn_return_site(callee, record.head.return_address);
            }
            Role::TaskStop { callee, returns_to } => {
                let (returns_to, address) = (returns_to.map(in_process), placed.address);
                self.stop_task(StopProbe { callee, returns_to, address }, record, context);
            }
            Role::StackSwitch => {
                for unchecked in std::mem::take(&mut context.view.unchecked_by_switches) {
                    context.output.event(context.pid, Event::Unchecked(Box::new(unchecked)));
                }
                context.emit(Op::Switch);
            }
            Role::Primitive(primitive) => self.sync.primitive(primitive, record, context),
            Role::Outcome { returns_to } => {
                self.sync.outcome(record, returns_to.map(in_process), context);
            }
            Role::Loader | Role::Start => {}
        }
    }

    /// Only the callee's backstop has seen this call.
    fn note_unknown_caller(&self, callee: usize, record: &Record, context: &mut Context) {
        // A window may open between a caller's probe and the backstop, so a thread's first call
        // proves nothing if it comes from a known site.
        let is_unknown = self.calls.has_called()
            || !context.view.callees[callee].has_site(record.head.return_address);
        if is_unknown && !context.requests.unknown_callers.contains(&callee) {
            context.requests.unknown_callers.push(callee);
        }
    }
}

fn start_thread(threads: &mut Threads, record: &Record, context: &mut Context) {
    let (child, thread_pointer) = (record.word(0) as u32, record.word(1));
    // The pointer is being reused, so whoever was joining its last thread has finished.
    let joiner = context.shared.take_joiner(thread_pointer);
    // The parent comes last, so the context ends up as its own again.
    for tid in joiner.into_iter().chain([record.head.tid]) {
        context.tid = tid;
        threads.entry(tid).or_default().sync.settle(None, context);
    }
    context.shared.thread_started(thread_pointer);
    threads.insert(child, Thread { calls: Calls::newborn(), sync: ThreadSync::newborn() });
    context.emit(Op::Fork { child: child.into() });
    context.note_child(child);
    context.view.tasks.thread_started(child);
}

fn end_thread(threads: &mut Threads, record: &Record, context: &mut Context) {
    threads.remove(&context.tid).unwrap_or_default().sync.settle(Some(u64::MAX), context);
    context.emit(Op::End);
    context.shared.thread_ended(record.word(0), context.tid);
}
