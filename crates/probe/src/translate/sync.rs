//! Turns calls of the C library's primitives, and futex calls, into synchronisation.
//!
//! A blocking call is noted on entry and takes effect at the thread's next event, by when it must
//! have returned. Wherever that is unsure the thread is given more order, never less.

mod primitives;
mod tracepoints;

use contractmon_core::{trace::Op, value::Value};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Context;

/// Stands for all C++ statics and futures.
const PUBLISHED_KEY: u64 = 0;
const MAX_REMEMBERED: usize = 4096;
const MAX_NESTED: usize = 16;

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
    spec_id: u32,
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

/// What a thread was doing when a signal handler began.
struct Interrupted {
    pending: Option<Pending>,
    unseen: Unseen,
}

/// A `once` call that may be running its initialiser.
struct OnceCall {
    control: u64,
    frame: u64,
}

#[derive(Default)]
pub(super) struct ThreadSync {
    pending: Option<Pending>,
    unseen: Unseen,
    /// An unlock does not say how the lock was held.
    read_locks: SmallVec<[u64; 2]>,
    /// One for each signal handler that is running.
    interrupted: Vec<Interrupted>,
    initialising: Vec<OnceCall>,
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

impl ThreadSync {
    pub(super) fn newborn() -> Self {
        Self { unseen: Unseen::No, ..Self::default() }
    }

    /// Cancellation unwinds from a signal handler, and on its way retakes a wait's mutex unseen.
    fn may_be_cancelled(&self) -> bool {
        let mut interrupted = self.interrupted.iter().filter_map(|interrupted| interrupted.pending);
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
        context: &mut Context,
    ) {
        if self.pending.is_none() || !self.is_inside_primitive(frame, return_address, context) {
            self.settle(Some(frame), context);
        }
    }

    /// The thread is out of any blocking call. `frame` is where its stack is, if that is known.
    pub(super) fn settle(&mut self, frame: Option<u64>, context: &mut Context) {
        if std::mem::replace(&mut self.unseen, Unseen::No) == Unseen::Still
            || self.may_be_cancelled()
        {
            context.emit(Op::CatchUp { locks: true });
        }
        if let Some(pending) = self.pending.take() {
            self.take_effect(pending, context);
        }
        while let Some(OnceCall { control, .. }) =
            self.initialising.pop_if(|once| frame >= Some(once.frame))
        {
            if let Some(threads) = context
                .shared
                .initialisers
                .get_mut(&control)
                .filter(|threads| threads.contains(&context.tid))
            {
                threads.retain(|tid| *tid != context.tid);
                if threads.is_empty() {
                    context.shared.initialisers.remove(&control);
                }
                context.emit(signal(control));
            }
        }
        if std::mem::replace(&mut self.publications_seen, context.shared.publications)
            != context.shared.publications
        {
            context.emit(wait(PUBLISHED_KEY));
        }
    }

    fn take_effect(&mut self, pending: Pending, context: &mut Context) {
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
                for tid in context.shared.initialisers.get(&control).cloned().into_iter().flatten()
                {
                    context.emit_for(tid, signal(control));
                }
                context.emit(wait(control));
            }
            Effect::Join(thread_pointer) => {
                context.shared.joiners.remove(&thread_pointer);
                let ended = context.shared.ended.remove(&thread_pointer);
                context
                    .emit(ended.map_or(Op::CatchUp { locks: false }, |tid| Op::Join {
                        child: tid.into(),
                    }));
            }
        }
    }
}
