//! Turns futex calls into synchronisation, and follows threads into and out of signal handlers.

use contract_common::kind;
use contractmon_core::trace::Op;
use smallvec::SmallVec;

use super::{
    Context, Effect, Interrupted, MAX_NESTED, MAX_REMEMBERED, Pending, SharedSync, ThreadSync,
    Unseen, signal, wait,
};
use crate::record::Record;

/// Set in the keys of futex words, which may share an address with a semaphore or a condition.
const FUTEX_KEY: u64 = 1 << 62;

impl SharedSync {
    fn note_requeue(&mut self, from: u64, to: u64) {
        if self.requeued.len() == MAX_REMEMBERED {
            self.requeued.clear();
        }
        self.requeued.insert(from, to);
    }

    /// The futex words through which a thread that went to sleep on `word` may have been woken.
    fn words_behind(&self, word: u64) -> SmallVec<[u64; 2]> {
        let next = move |from: &u64| self.requeued.get(from).copied().filter(|&to| to != word);
        std::iter::successors(Some(word), next).take(MAX_NESTED).collect()
    }
}

impl ThreadSync {
    /// Futex calls and signals, which may come from inside a blocking call.
    pub(in crate::translate) fn tracepoint(&mut self, record: &Record, context: &mut Context) {
        match record.head.kind {
            kind::FUTEX_WAKE => {
                // The wake passes on what the thread knows, which may include what it waited for.
                match self.pending.map(|pending| pending.effect) {
                    _ if self.unseen == Unseen::Still => context.emit(Op::CatchUp { locks: false }),
                    None | Some(Effect::Wake { has_slept: false, .. } | Effect::Release { .. }) => {
                    }
                    Some(Effect::Wait(key) | Effect::Once(key)) => context.emit(wait(key)),
                    Some(_) => context.emit(Op::CatchUp { locks: false }),
                }
                for word in [record.word(0), record.word(1)].into_iter().filter(|&word| word != 0) {
                    context.emit(signal(word | FUTEX_KEY));
                }
                if record.word(1) != 0 {
                    context.shared.note_requeue(record.word(0), record.word(1));
                }
            }
            kind::FUTEX_WOKEN => {
                if let Some(Pending { effect: Effect::Wake { has_slept, .. }, .. }) =
                    &mut self.pending
                {
                    *has_slept = true;
                }
                context
                    .shared
                    .words_behind(record.word(0))
                    .into_iter()
                    .for_each(|word| context.emit(wait(word | FUTEX_KEY)));
            }
            kind::SIGNAL_START => {
                // A handler that leaves by `siglongjmp` never ends.
                if self.interrupted.len() == MAX_NESTED {
                    self.interrupted.remove(0);
                }
                let unseen = if self.unseen == Unseen::No { Unseen::No } else { Unseen::Still };
                self.interrupted.push(Interrupted { pending: self.pending, unseen });
                if self.pending.take().is_some() {
                    self.unseen = Unseen::Still;
                }
                return;
            }
            kind::SIGNAL_END => {
                let from_before_gap = Interrupted { pending: None, unseen: Unseen::Still };
                let Interrupted { pending, unseen } =
                    self.interrupted.pop().unwrap_or(from_before_gap);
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
