//! The locks that one function has taken and released, at one of its nodes.

use std::rc::Rc;

use super::Lock;
use crate::{
    graph::Assumption,
    term::{Outcome, Term},
};

const MAX_TRACKED: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Acquire {
    pub(super) lock: Lock,
    /// The call that may have failed, and what it returns when it has not.
    pub(super) attempt: Option<Outcome>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Release {
    pub(super) address: Term,
    /// Releasing is all that the call does with locks, so it must mean one that is held.
    pub(super) is_sure: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Tracked {
    pub(super) acquire: Acquire,
    pub(super) depth: u8,
    pub(super) changed_at: u32,
    /// The function released it without having taken it.
    pub(super) callers: Option<Release>,
}

#[derive(Clone, Default)]
pub(crate) struct Holding(pub(super) Vec<Tracked>);

impl Holding {
    pub(super) fn acquire(&mut self, acquire: Acquire, node: u32) {
        let same =
            self.0.iter().position(|tracked| tracked.acquire.lock.address == acquire.lock.address);
        let earlier = same.map(|index| self.0.remove(index));
        self.track(Tracked {
            acquire,
            depth: earlier.map_or(0, |earlier| earlier.depth).saturating_add(1),
            changed_at: node,
            callers: earlier.and_then(|earlier| earlier.callers),
        });
    }

    pub(super) fn track(&mut self, tracked: Tracked) {
        if self.0.len() == MAX_TRACKED {
            let idle = self.0.iter().position(|tracked| tracked.depth == 0);
            self.0.remove(idle.unwrap_or(0));
        }
        self.0.push(tracked);
    }

    /// Undoes an attempt on the branch that it failed on.
    pub(super) fn assume(&mut self, assumption: Assumption, node: u32) {
        let failed = self.0.iter_mut().rev().find(|tracked| {
            let attempt = tracked.acquire.attempt;
            attempt.is_some_and(|success| {
                success.call == assumption.call && !assumption.allows(success.result)
            })
        });
        if let Some(tracked) = failed {
            (tracked.depth, tracked.changed_at) = (tracked.depth.saturating_sub(1), node);
            tracked.acquire.attempt = None;
        }
    }
}

pub(super) fn merge(into: &mut Option<Rc<Holding>>, other: &Rc<Holding>) {
    let own = into.get_or_insert_with(|| other.clone());
    if Rc::ptr_eq(own, other) {
        return;
    }
    let own = Rc::make_mut(own);
    for theirs in &other.0 {
        let address = theirs.acquire.lock.address;
        match own.0.iter_mut().find(|tracked| tracked.acquire.lock.address == address) {
            Some(tracked) if tracked.changed_at < theirs.changed_at => *tracked = *theirs,
            Some(_) => {}
            None => own.track(*theirs),
        }
    }
}
