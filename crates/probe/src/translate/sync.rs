//! Turns calls of the C library's primitives, and futex calls, into synchronisation.
//!
//! A blocking call is noted on entry and takes effect at the thread's next event, by when it must
//! have returned. Wherever that is unsure the thread is given more order, never less.

mod tracepoints;

use contractmon_core::{trace::Op, value::Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Context, memory};
use crate::{
    plan::{Layered, Primitive},
    record::Record,
};

/// Stands for all C++ statics and futures.
const PUBLISHED_KEY: u64 = 0;
/// In both glibc and musl.
const ONCE_DONE: u64 = 2;
const OWNER_DIED: i32 = libc::EOWNERDEAD;
const MAX_REMEMBERED: usize = 4096;
const MAX_NESTED: usize = 16;
/// The mutex and conditions of a layered lock all lie this near its start.
const LAYERED_BYTES: u64 = 0x88;

#[derive(Clone, Copy)]
enum Effect {
    Acquire {
        lock: u64,
        shared: bool,
    },
    Wake {
        condition: u64,
        mutex: u64,
        has_slept: bool,
    },
    Wait(u64),
    Once(u64),
    Join(u64),
    /// The release of a layered lock, which comes about when its inner mutex is released.
    Release {
        lock: u64,
        shared: bool,
    },
}

/// A call of a layered lock's function.
#[derive(Clone, Copy)]
struct Layer {
    lock: u64,
    may_fail: bool,
    /// It has released the inner mutex for good, so what the thread does next is its own.
    is_done: bool,
}

#[derive(Clone, Copy)]
struct Pending {
    effect: Effect,
    layer: Option<Layer>,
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
    /// By futex word, the word that its waiters were last moved to.
    requeued: FxHashMap<u64, u64>,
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

/// The inner mutex of a layered lock protects none of the program's data.
fn emit_plain_snapshots(lock: u64, record: &Record, context: &mut Context) {
    if !context.view.holds.is_layered(lock) {
        memory::emit_snapshots(lock, record, context);
    }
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
                if shared && pending.layer.is_none() && self.read_locks.len() < MAX_NESTED {
                    self.read_locks.push(lock);
                }
                acquire(lock, shared, context);
            }
            Effect::Wake { condition, mutex, .. } => {
                context.emit(wait(condition));
                acquire(mutex, false, context);
            }
            Effect::Release { lock, shared } => {
                context.emit(Op::Release { lock: Value::Int(lock), shared })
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

    /// Takes in a primitive that a layered lock's function calls. Returns whether it is one.
    fn absorb_into_layer(
        &mut self,
        primitive: Primitive,
        record: &Record,
        shared: &mut SharedSync,
        context: &mut Context,
    ) -> bool {
        let Some(Pending { layer: Some(layer), effect, frame, .. }) = &mut self.pending else {
            return false;
        };
        let object = record.word(0);
        if layer.is_done
            || record.head.frame > *frame
            || object.wrapping_sub(layer.lock) >= LAYERED_BYTES
        {
            return false;
        }
        if primitive == Primitive::Unlock {
            layer.is_done = true;
            // The inner mutex is still held, so no other thread has the lock yet.
            if matches!(effect, Effect::Release { .. }) {
                memory::emit_snapshots(object, record, context);
            }
            if !layer.may_fail {
                self.settle(None, shared, context);
            }
        }
        true
    }

    pub(super) fn primitive(
        &mut self,
        primitive: Primitive,
        record: &Record,
        shared: &mut SharedSync,
        context: &mut Context,
    ) {
        let head = record.head;
        match primitive {
            Primitive::EnterOpaque { uses_thread_wrappers } => {
                context.enter_opaque(uses_thread_wrappers)
            }
            _ => context.note_caller(head.return_address),
        }
        // The same probe again is a loop that calls it; another one is a tail call.
        let is_repeat = self
            .pending
            .is_some_and(|pending| pending.site == head.site && pending.frame == head.frame);
        if !is_repeat
            && (self.absorb_into_layer(primitive, record, shared, context)
                || self.is_inside_primitive(head.frame, head.return_address, context))
        {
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
            Primitive::Lock { shared, .. } => {
                context.view.holds.note_plain_lock(context.tid, object);
                Effect::Acquire { lock: object, shared }
            }
            Primitive::Layered(Layered::Lock { shared, .. }) => {
                context.view.holds.note_layered_call(context.tid, object, false);
                Effect::Acquire { lock: object, shared }
            }
            Primitive::Layered(Layered::Unlock { shared, is_recursive }) => {
                context.view.holds.note_layered_call(context.tid, object, !is_recursive);
                Effect::Release { lock: object, shared }
            }
            Primitive::SpinLock => Effect::Acquire { lock: object, shared: false },
            Primitive::Unlock => {
                context.view.holds.note_plain_unlock(context.tid);
                emit_plain_snapshots(object, record, context);
                let read = self
                    .read_locks
                    .iter()
                    .rposition(|&lock| lock == object)
                    .map(|index| self.read_locks.remove(index));
                return context
                    .emit(Op::Release { lock: Value::Int(object), shared: read.is_some() });
            }
            Primitive::CondWait => {
                context.view.holds.note_plain_lock(context.tid, record.word(1));
                emit_plain_snapshots(record.word(1), record, context);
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
            Primitive::EnterOpaque { .. } => return,
            Primitive::Spawn => return context.view.opaque.note_start_routine(context.tid, object),
            Primitive::Publish | Primitive::InlineOnce => {
                shared.publications += 1;
                return context.emit(signal(PUBLISHED_KEY));
            }
        };
        let layer = Layer { lock: object, may_fail: primitive.may_fail(), is_done: false };
        self.pending = Some(Pending {
            effect,
            layer: matches!(primitive, Primitive::Layered(_)).then_some(layer),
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
        let is_own = |pending: &Pending| {
            pending.frame == record.head.frame
                && returns_to.is_none_or(|address| address == pending.return_address)
        };
        let Some(pending) = self.pending.filter(is_own) else { return };
        let has_succeeded = match pending.layer {
            Some(_) => record.word(0) as u8 != 0,
            None => matches!(record.word(0) as i32, 0 | OWNER_DIED),
        };
        if has_succeeded {
            self.settle(None, shared, context);
        } else {
            self.pending = None;
        }
    }
}
