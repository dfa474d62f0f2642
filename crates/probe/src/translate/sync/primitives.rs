//! What each call of a locking or waiting function means, at its entry and at its return.

use contractmon_core::{trace::Op, value::Value};

use super::{
    Context, Effect, Layer, MAX_REMEMBERED, OnceCall, PUBLISHED_KEY, Pending, ThreadSync, signal,
};
use crate::{
    plan::{Layered, Primitive},
    record::Record,
    translate::memory,
};

/// In both glibc and musl.
const ONCE_DONE: u64 = 2;
const OWNER_DIED: i32 = libc::EOWNERDEAD;
/// The mutex and conditions of a layered lock all lie this near its start.
const LAYERED_BYTES: u64 = 0x88;

/// The inner mutex of a layered lock protects none of the program's data.
fn emit_plain_snapshots(lock: u64, record: &Record, context: &mut Context) {
    if !context.view.holds.is_layered(lock) {
        memory::emit_snapshots(lock, record, context);
    }
}

impl ThreadSync {
    /// Takes in a primitive that a layered lock's function calls. Returns whether it is one.
    fn absorb_into_layer(
        &mut self,
        primitive: Primitive,
        record: &Record,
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
                self.settle(None, context);
            }
        }
        true
    }

    pub(in crate::translate) fn primitive(
        &mut self,
        primitive: Primitive,
        record: &Record,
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
            .is_some_and(|pending| pending.spec_id == head.site && pending.frame == head.frame);
        if !is_repeat
            && (self.absorb_into_layer(primitive, record, context)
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
        self.settle(Some(head.frame), context);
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
                context
                    .shared
                    .initialisers
                    .remove(&object)
                    .into_iter()
                    .flatten()
                    .for_each(|tid| context.emit_for(tid, signal(object)));
                Effect::Wait(object)
            }
            Primitive::Once => {
                let threads = context.shared.initialisers.entry(object).or_default();
                threads.extend((!threads.contains(&context.tid)).then_some(context.tid));
                self.initialising.extend(
                    (self.initialising.len() < MAX_REMEMBERED)
                        .then_some(OnceCall { control: object, frame: head.frame }),
                );
                Effect::Once(object)
            }
            Primitive::Join => {
                context.shared.joiners.insert(object, context.tid);
                Effect::Join(object)
            }
            Primitive::EnterOpaque { .. } => return,
            Primitive::Spawn => return context.view.opaque.note_start_routine(context.tid, object),
            Primitive::Publish | Primitive::InlineOnce => {
                context.shared.publications += 1;
                return context.emit(signal(PUBLISHED_KEY));
            }
        };
        let layer = Layer { lock: object, may_fail: primitive.may_fail(), is_done: false };
        self.pending = Some(Pending {
            effect,
            layer: matches!(primitive, Primitive::Layered(_)).then_some(layer),
            spec_id: head.site,
            frame: head.frame,
            return_address: head.return_address,
        });
    }

    /// A primitive that may fail has returned. If this never comes, it is taken to have succeeded.
    pub(in crate::translate) fn outcome(
        &mut self,
        record: &Record,
        returns_to: Option<u64>,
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
            self.settle(None, context);
        } else {
            self.pending = None;
        }
    }
}
