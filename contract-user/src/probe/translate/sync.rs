//! Turns calls of the C library's primitives, and futex calls, into synchronisation.
//!
//! A blocking call is noted on entry and takes effect at the thread's next event, by when it must
//! have returned. Wherever that is unsure the thread is given more order, never less.

use contract_common::kind;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Context, memory};
use crate::{binary::plan::Primitive, probe::record::Record, trace::Op, value::Value};

/// Set in the keys of futex words, which may share an address with a semaphore or a condition.
const FUTEX_KEY: u64 = 1 << 62;
/// Stands for all C++ statics and futures.
const PUBLISHED_KEY: u64 = 0;
/// In both glibc and musl.
const ONCE_DONE: u64 = 2;
const OWNER_DIED: i32 = libc::EOWNERDEAD;
const MAX_REMEMBERED: usize = 4096;
const MAX_NESTED: usize = 16;

#[derive(Clone, Copy)]
enum Effect {
    Acquire { lock: u64, shared: bool },
    Wake { condition: u64, mutex: u64, has_slept: bool },
    Wait(u64),
    Once(u64),
    Join(u64),
}

#[derive(Clone, Copy)]
struct Pending {
    effect: Effect,
    site: u32,
    frame: u64,
    return_address: u64,
}

/// Whether the thread may be returning from a blocking call whose entry nobody saw.
#[derive(Clone, Copy, Default, PartialEq)]
enum Unseen {
    /// It may, and the detector will allow for that at its first event.
    #[default]
    BeforeFirstEvent,
    /// It still may: its events so far could all have come from inside that call.
    Still,
    No,
}

#[derive(Default)]
pub(super) struct ThreadSync {
    pending: Option<Pending>,
    unseen: Unseen,
    /// An unlock does not say how the lock was held.
    read_locks: SmallVec<[u64; 2]>,
    /// What each running signal handler interrupted.
    interrupted: Vec<(Option<Pending>, Unseen)>,
    /// The `once` calls that may be running an initialiser: control word and frame.
    initialising: Vec<(u64, u64)>,
    publications_seen: u64,
}

#[derive(Default)]
pub(super) struct SharedSync {
    /// By `pthread_t`, which is the thread pointer.
    ended: FxHashMap<u64, u32>,
    joiners: FxHashMap<u64, u32>,
    /// By control word, the threads that found it not done.
    initialisers: FxHashMap<u64, SmallVec<[u32; 2]>>,
    publications: u64,
}

impl SharedSync {
    pub(super) fn take_joiner(&mut self, thread_pointer: u64) -> Option<u32> {
        self.joiners.remove(&thread_pointer)
    }

    pub(super) fn thread_started(&mut self, thread_pointer: u64) {
        self.ended.remove(&thread_pointer);
    }

    pub(super) fn thread_ended(&mut self, thread_pointer: u64, tid: u32) {
        if self.ended.len() == MAX_REMEMBERED {
            self.ended.clear();
        }
        self.ended.insert(thread_pointer, tid);
    }
}

fn signal(key: u64) -> Op {
    Op::Signal { key: Value::Int(key) }
}

fn wait(key: u64) -> Op {
    Op::Wait { key: Value::Int(key) }
}

impl ThreadSync {
    pub(super) fn newborn() -> Self {
        Self { unseen: Unseen::No, ..Self::default() }
    }

    /// Cancellation unwinds from a signal handler, and on its way retakes a wait's mutex unseen.
    fn may_be_cancelled(&self) -> bool {
        let mut interrupted = self.interrupted.iter().filter_map(|(pending, _)| *pending);
        interrupted.any(|pending| matches!(pending.effect, Effect::Wake { .. }))
    }

    /// Whether a call at this frame is the pending primitive itself, or one that it makes.
    fn is_inside_primitive(&self, frame: u64, return_address: u64, context: &Context) -> bool {
        self.pending.is_some_and(|pending| {
            (pending.frame, pending.return_address) == (frame, return_address)
        }) || context.view.primitive_code.iter().any(|range| range.contains(&return_address))
    }

    /// Comes before each event of a contract function.
    pub(super) fn settle_for_call(
        &mut self,
        frame: u64,
        return_address: u64,
        shared: &mut SharedSync,
        context: &mut Context,
    ) {
        if self.pending.is_none() || !self.is_inside_primitive(frame, return_address, context) {
            self.settle(Some(frame), shared, context);
        }
    }

    /// The thread is out of any blocking call. `frame` is where its stack is, if that is known.
    pub(super) fn settle(
        &mut self,
        frame: Option<u64>,
        shared: &mut SharedSync,
        context: &mut Context,
    ) {
        if std::mem::replace(&mut self.unseen, Unseen::No) == Unseen::Still
            || self.may_be_cancelled()
        {
            context.emit(Op::CatchUp { locks: true });
        }
        if let Some(pending) = self.pending.take() {
            self.take_effect(pending, shared, context);
        }
        while let Some((control, _)) = self.initialising.pop_if(|(_, own)| frame >= Some(*own)) {
            if let Some(threads) = shared
                .initialisers
                .get_mut(&control)
                .filter(|threads| threads.contains(&context.tid))
            {
                threads.retain(|tid| *tid != context.tid);
                if threads.is_empty() {
                    shared.initialisers.remove(&control);
                }
                context.emit(signal(control));
            }
        }
        if std::mem::replace(&mut self.publications_seen, shared.publications)
            != shared.publications
        {
            context.emit(wait(PUBLISHED_KEY));
        }
    }

    fn take_effect(&mut self, pending: Pending, shared: &mut SharedSync, context: &mut Context) {
        let acquire = |lock, shared, context: &mut Context| {
            let site = context.call_site(pending.return_address);
            context.emit(Op::Acquire { lock: Value::Int(lock), shared, site });
        };
        match pending.effect {
            Effect::Acquire { lock, shared } => {
                if shared && self.read_locks.len() < MAX_NESTED {
                    self.read_locks.push(lock);
                }
                acquire(lock, shared, context);
            }
            Effect::Wake { condition, mutex, .. } => {
                context.emit(wait(condition));
                acquire(mutex, false, context);
            }
            Effect::Wait(key) => context.emit(wait(key)),
            Effect::Once(control) => {
                // The initialiser may have finished without another event to show for it.
                for &tid in shared.initialisers.get(&control).into_iter().flatten() {
                    context.emit_for(tid, signal(control));
                }
                context.emit(wait(control));
            }
            Effect::Join(thread_pointer) => {
                shared.joiners.remove(&thread_pointer);
                context.emit(
                    shared
                        .ended
                        .remove(&thread_pointer)
                        .map_or(Op::CatchUp { locks: false }, |tid| Op::Join { child: tid.into() }),
                );
            }
        }
    }

    pub(super) fn primitive(
        &mut self,
        primitive: Primitive,
        record: &Record,
        shared: &mut SharedSync,
        context: &mut Context,
    ) {
        let head = record.head;
        // The same probe again is a loop that calls it; another one is a tail call.
        let is_repeat = self
            .pending
            .is_some_and(|pending| pending.site == head.site && pending.frame == head.frame);
        if !is_repeat && self.is_inside_primitive(head.frame, head.return_address, context) {
            return;
        }
        let object = record.word(0);
        // A spinlock jumps back to its own entry while it waits.
        let is_spinning = matches!(self.pending, Some(Pending { effect: Effect::Acquire { lock, .. }, .. }) if lock == object);
        if is_repeat && is_spinning && primitive == Primitive::SpinLock {
            return;
        }
        self.settle(Some(head.frame), shared, context);
        let effect = match primitive {
            Primitive::Lock { shared, .. } => Effect::Acquire { lock: object, shared },
            Primitive::SpinLock => Effect::Acquire { lock: object, shared: false },
            Primitive::Unlock => {
                memory::emit_snapshots(object, record, context);
                let read = self
                    .read_locks
                    .iter()
                    .rposition(|&lock| lock == object)
                    .map(|index| self.read_locks.remove(index));
                return context
                    .emit(Op::Release { lock: Value::Int(object), shared: read.is_some() });
            }
            Primitive::CondWait => {
                memory::emit_snapshots(record.word(1), record, context);
                context.emit(Op::Release { lock: Value::Int(record.word(1)), shared: false });
                Effect::Wake { condition: object, mutex: record.word(1), has_slept: false }
            }
            Primitive::Signal => return context.emit(signal(object)),
            Primitive::Wait { .. } => Effect::Wait(object),
            Primitive::Barrier => {
                context.emit(signal(object));
                Effect::Wait(object)
            }
            Primitive::Once if head.unreadable == 0 && record.word(1) == ONCE_DONE => {
                shared
                    .initialisers
                    .remove(&object)
                    .into_iter()
                    .flatten()
                    .for_each(|tid| context.emit_for(tid, signal(object)));
                Effect::Wait(object)
            }
            Primitive::Once => {
                let threads = shared.initialisers.entry(object).or_default();
                threads.extend((!threads.contains(&context.tid)).then_some(context.tid));
                self.initialising.extend(
                    (self.initialising.len() < MAX_REMEMBERED).then_some((object, head.frame)),
                );
                Effect::Once(object)
            }
            Primitive::Join => {
                shared.joiners.insert(object, context.tid);
                Effect::Join(object)
            }
            Primitive::Publish => {
                shared.publications += 1;
                return context.emit(signal(PUBLISHED_KEY));
            }
        };
        self.pending = Some(Pending {
            effect,
            site: head.site,
            frame: head.frame,
            return_address: head.return_address,
        });
    }

    /// A primitive that may fail has returned. If this never comes, it is taken to have succeeded.
    pub(super) fn outcome(
        &mut self,
        record: &Record,
        returns_to: Option<u64>,
        shared: &mut SharedSync,
        context: &mut Context,
    ) {
        let is_own = |pending: Pending| {
            pending.frame == record.head.frame
                && returns_to.is_none_or(|address| address == pending.return_address)
        };
        if self.pending.is_some_and(is_own) {
            match record.word(0) as i32 {
                0 | OWNER_DIED => self.settle(None, shared, context),
                _ => self.pending = None,
            }
        }
    }

    /// Futex calls and signals, which may come from inside a blocking call.
    pub(super) fn tracepoint(&mut self, record: &Record, context: &mut Context) {
        match record.head.kind {
            kind::FUTEX_WAKE => {
                // The wake passes on what the thread knows, which may include what it waited for.
                match self.pending.map(|pending| pending.effect) {
                    _ if self.unseen == Unseen::Still => context.emit(Op::CatchUp { locks: false }),
                    None | Some(Effect::Wake { has_slept: false, .. }) => {}
                    Some(Effect::Wait(key) | Effect::Once(key)) => context.emit(wait(key)),
                    Some(_) => context.emit(Op::CatchUp { locks: false }),
                }
                for word in [record.word(0), record.word(1)].into_iter().filter(|&word| word != 0) {
                    context.emit(signal(word | FUTEX_KEY));
                }
            }
            kind::FUTEX_WOKEN => {
                if let Some(Pending { effect: Effect::Wake { has_slept, .. }, .. }) =
                    &mut self.pending
                {
                    *has_slept = true;
                }
                context.emit(wait(record.word(0) | FUTEX_KEY));
            }
            kind::SIGNAL_START => {
                // A handler that leaves by `siglongjmp` never ends.
                if self.interrupted.len() == MAX_NESTED {
                    self.interrupted.remove(0);
                }
                let unseen = if self.unseen == Unseen::No { Unseen::No } else { Unseen::Still };
                self.interrupted.push((self.pending, unseen));
                if self.pending.take().is_some() {
                    self.unseen = Unseen::Still;
                }
                return;
            }
            kind::SIGNAL_END => {
                let (pending, unseen) = self.interrupted.pop().unwrap_or((None, Unseen::Still));
                // What the handler itself left pending must not be lost.
                self.unseen = if self.pending.is_some() { Unseen::Still } else { unseen };
                self.pending = pending;
                return;
            }
            _ => return,
        }
        if self.unseen == Unseen::BeforeFirstEvent {
            self.unseen = Unseen::Still;
        }
    }
}
