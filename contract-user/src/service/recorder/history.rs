//! A watch's recent events, and what a trace that starts among them has to restate.

use std::{collections::VecDeque, sync::Arc};

use contractmon_core::trace::{Event, Unchecked, Watching};
use rustc_hash::FxHashMap;

use super::excerpt::Excerpt;

/// It is told of every event even while it keeps none, so a reload can turn the recorder on.
#[derive(Default)]
pub(in crate::service) struct History {
    capacity: usize,
    /// Functions and call sites, which a watch declares only once.
    declarations: Vec<Arc<Event>>,
    /// The one that the trace is in.
    pub(in crate::service) process: u32,
    events: VecDeque<Recorded>,
    /// Whether each process's locks were being recorded just before the oldest event.
    had_locks: FxHashMap<u32, bool>,
    /// What each process's source had last said that it was watching by then.
    watching: FxHashMap<u32, Watching>,
    /// For each process, the clauses whose violations were withheld before the oldest event.
    withheld: FxHashMap<u32, Vec<Unchecked>>,
}

struct Recorded {
    process: u32,
    event: Event,
}

impl History {
    pub(in crate::service) fn resize(&mut self, capacity: usize) {
        self.capacity = capacity;
        self.trim(capacity);
        self.events.shrink_to(capacity);
    }

    pub(in crate::service) fn push(&mut self, event: &Event) {
        match event {
            Event::Callee(..) | Event::Site(..) | Event::Stack(..) => {
                self.declarations.push(Arc::new(event.clone()))
            }
            Event::Process(process) => self.process = *process,
            _ if self.capacity == 0 => self.forget(self.process, event),
            _ => {
                self.trim(self.capacity - 1);
                self.events.push_back(Recorded { process: self.process, event: event.clone() });
            }
        }
    }

    fn trim(&mut self, length: usize) {
        while self.events.len() > length
            && let Some(Recorded { process, event }) = self.events.pop_front()
        {
            self.forget(process, &event);
        }
    }

    fn forget(&mut self, process: u32, event: &Event) {
        match event {
            Event::Gap(gap) => drop(self.had_locks.insert(process, gap.locks)),
            Event::Watching(watching) => {
                self.had_locks.insert(process, watching.locks);
                self.watching.insert(process, Watching::clone(watching));
            }
            Event::Unchecked(unchecked) if unchecked.withholds => {
                let withheld = self.withheld.entry(process).or_default();
                if withheld.iter().all(|earlier| earlier.clause != unchecked.clause) {
                    withheld.push(Unchecked::clone(unchecked));
                }
            }
            Event::ProcessEnd => {
                self.had_locks.remove(&process);
                self.watching.remove(&process);
                self.withheld.remove(&process);
            }
            _ => {}
        }
    }

    pub(super) fn excerpt(&self, pid: u32) -> Excerpt {
        let own = self.events.iter().filter(|recorded| recorded.process == pid);
        Excerpt {
            pid,
            declarations: self.declarations.clone(),
            had_locks: self.had_locks.get(&pid).copied().unwrap_or(true),
            watching: self.watching.get(&pid).cloned(),
            withheld: self.withheld.get(&pid).cloned().unwrap_or_default(),
            events: own.map(|recorded| recorded.event.clone()).collect(),
        }
    }
}
