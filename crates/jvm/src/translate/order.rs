//! The synchronisation that the agent sees itself: monitors, volatile memory, threads, and the
//! initialisation of classes.

use contractmon_core::{
    source::Output,
    trace::{Event, Op, SiteId, Tid},
    value::Value,
};
use rustc_hash::FxHashMap;

use super::{Translator, values::object};
use crate::record::{Kind, Record};

/// The keys of signals that belong to no object. A static field's key is odd.
const ANY_STATIC_FIELD: u64 = 0;
const SOME_STATIC_FIELD: u64 = 2;
const CLASSES: u64 = 4;
/// The first of those by which threads and tasks take turns.
const TURNS: u64 = 1 << 62;
/// The collector hands objects to these threads, unseen.
const REAPERS: [&str; 3] = ["Finalizer", "Common-Cleaner", "Cleaner-"];

#[derive(Default)]
pub(super) struct Order {
    pub(super) is_from_start: bool,
    /// Who holds each monitor, and how many times over.
    holders: FxHashMap<u64, (Tid, u32)>,
    /// How many initialisers have made calls.
    initialisers: u64,
    has_unnamed_static_write: bool,
}

#[derive(Default)]
pub(super) struct OfThread {
    pub(super) calls: u64,
    /// `calls` at the start of each initialiser that it is running.
    initialising: Vec<u64>,
    /// How many initialisers it is known to come after.
    initialisers: u64,
    /// The holds that it gave up to wait.
    waits_with: u32,
    is_forked: bool,
    is_reaper: bool,
}

impl Translator {
    /// A thread has its first event of the window.
    pub(super) fn meet(&mut self, tid: Tid, name: &str, output: &mut Output) {
        let is_first = self.threads.is_empty();
        let own = &mut self.threads.entry(tid).or_default().order;
        own.is_reaper = REAPERS.iter().any(|reaper| name.starts_with(reaper));
        // The JVM itself starts the one that runs shutdown hooks, once all others have ended.
        if self.order.is_from_start && !own.is_forked && !is_first && self.predicts() {
            self.emit(tid, Op::CatchUp { locks: false }, output);
        }
    }

    /// Call it before each event of a thread. `acquires` says whether that may take another's order.
    pub(super) fn catch_up_if_needed(&mut self, tid: Tid, acquires: bool, output: &mut Output) {
        if !self.predicts() {
            return;
        }
        let own = &mut self.threads.entry(tid).or_default().order;
        let is_behind = std::mem::replace(&mut own.initialisers, self.order.initialisers)
            < self.order.initialisers;
        // A thread in old code locks and unlocks unseen, and can pass on order between any two others.
        let stale = &self.blind.stale_threads;
        let is_stale = !stale.is_empty() && stale.contains(&tid);
        if own.is_reaper || is_stale || acquires && !stale.is_empty() {
            self.emit(tid, Op::CatchUp { locks: is_stale }, output);
        } else if is_behind {
            self.emit(tid, Op::Wait { key: Value::Int(CLASSES) }, output);
        }
    }

    /// One thread or task goes on where another has stopped.
    pub(super) fn pass_turn(&self, from: Tid, to: Tid, output: &mut Output) {
        if self.predicts() {
            let key = Value::Int(TURNS | to);
            output.event(self.pid, Event::Thread(from, Op::Signal { key: key.clone() }));
            output.event(self.pid, Event::Thread(to, Op::Wait { key }));
        }
    }

    pub(super) fn synchronise(&mut self, kind: Kind, record: Record, output: &mut Output) {
        let (tid, subject) = (record.thread, record.number());
        if !self.predicts() {
            return;
        }
        self.catch_up_if_needed(
            tid,
            matches!(kind, Kind::Acquire | Kind::WaitEnd | Kind::Read | Kind::Join),
            output,
        );
        let actor = self.actor(tid);
        let own = &mut self.threads.entry(tid).or_default().order;
        match kind {
            Kind::Acquire | Kind::WaitEnd => {
                let holds =
                    if kind == Kind::Acquire { 1 } else { std::mem::take(&mut own.waits_with) };
                let site = self.site(record.second, output);
                (0..holds).for_each(|_| self.acquire(actor, subject, site, output));
            }
            Kind::Release => self.release(actor, subject, 1, output),
            Kind::WaitBegin => {
                own.waits_with = match self.order.holders.get(&subject) {
                    Some(&(holder, holds)) if holder == actor => holds,
                    // The call is about to throw.
                    Some(_) => 0,
                    None => 1,
                };
                let holds = own.waits_with;
                self.release(actor, subject, holds, output);
            }
            Kind::Read | Kind::Write => self.access(kind == Kind::Write, record, output),
            Kind::Fork => {
                self.threads.entry(subject).or_default().order.is_forked = true;
                self.emit(tid, Op::Fork { child: subject }, output)
            }
            Kind::Join => {
                self.threads.remove(&subject);
                self.emit(tid, Op::Join { child: subject }, output)
            }
            Kind::Initialising => own.initialising.push(own.calls),
            // Whoever uses the class comes after this. That is not seen, so all threads do.
            _ if own.initialising.pop() != Some(own.calls) => {
                self.order.initialisers += 1;
                self.emit(tid, Op::Signal { key: Value::Int(CLASSES) }, output);
            }
            _ => {}
        }
    }

    fn acquire(&mut self, actor: Tid, monitor: u64, site: Option<SiteId>, output: &mut Output) {
        // The JDK's own code may have waited on it, as `Thread.join` does.
        if let Some(&(holder, holds)) =
            self.order.holders.get(&monitor).filter(|own| own.0 != actor)
        {
            self.release(holder, monitor, holds, output);
        }
        self.order.holders.entry(monitor).or_insert((actor, 0)).1 += 1;
        output.event(
            self.pid,
            Event::Thread(actor, Op::Acquire { lock: object(monitor), shared: false, site }),
        );
    }

    fn release(&mut self, actor: Tid, monitor: u64, holds: u32, output: &mut Output) {
        if let Some((_, left)) = self.order.holders.get_mut(&monitor).filter(|own| own.0 == actor) {
            *left = left.saturating_sub(holds);
            if *left == 0 {
                self.order.holders.remove(&monitor);
            }
        }
        for _ in 0..holds {
            output.event(
                self.pid,
                Event::Thread(actor, Op::Release { lock: object(monitor), shared: false }),
            );
        }
    }

    /// All volatile fields of one object count as one, since a VarHandle does not say which it is for.
    fn access(&mut self, writes: bool, record: Record, output: &mut Output) {
        let (subject, field) = (record.number(), u64::from(record.second));
        self.order.has_unnamed_static_write |= writes && subject == 0 && field == ANY_STATIC_FIELD;
        let also = match writes {
            _ if subject != 0 => None,
            true => Some(SOME_STATIC_FIELD),
            false if field == ANY_STATIC_FIELD => Some(SOME_STATIC_FIELD),
            false => self.order.has_unnamed_static_write.then_some(ANY_STATIC_FIELD),
        };
        let own = if subject == 0 { Value::Int(field) } else { object(subject) };
        for key in [own].into_iter().chain(also.map(Value::Int)) {
            self.emit(
                record.thread,
                if writes { Op::Signal { key } } else { Op::Wait { key } },
                output,
            );
        }
    }
}
