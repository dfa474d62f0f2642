//! `within`: all of a target's calls lie in one call of a scope function.
//!
//! If any scope call holds a target, the outermost does, so only that one is followed. Its start
//! and end do not clear the thread's partial matches, which would leave them to fill the tables.
//! The matcher passes over those that began too early, and the next call replaces them.
//!
//! A scope call that began in a gap cannot be relied on, since its return may go unseen too. Its
//! targets are matched all the same, and a violation of one is counted as a doubt.

use std::rc::Rc;

use super::{blind_spots::Doubt, call::Instance, callees::Callee, timeline::Step};

/// Where one thread is among the scope calls of one clause. The numbers are places in the trace.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope {
    /// The entry of the outermost open call.
    open_since: Option<u64>,
    /// The entry of the outermost open call that was seen to begin.
    seen_since: Option<u64>,
    /// The last start or end of an outermost call.
    edge: u64,
    /// A call that might have been in a target was passed over, as lying in no scope.
    has_skipped: bool,
}

/// Where a target that ends now may have begun.
#[derive(Clone, Copy, Default)]
pub(super) struct Bounds {
    /// Only after this.
    pub(super) after: u64,
    /// If it began before this, the start of its scope was not seen.
    is_sure_from: u64,
}

impl Bounds {
    /// Marks a finished target whose scope is in doubt.
    #[inline(always)]
    pub(super) fn mark(self, target: &mut Rc<Instance>) {
        if self.is_sure_from > 0 && target.first().position() < self.is_sure_from {
            Rc::make_mut(target).is_scope_unseen = true;
        }
    }
}

impl Scope {
    /// The bounds for a call of a target that ends now, or `None` if it lies in no scope. With
    /// `may_be_hidden`, the thread may be inside calls that the trace does not show.
    pub(super) fn admit(&mut self, may_be_hidden: bool) -> Option<Bounds> {
        let may_be_inside = self.open_since.is_some() || may_be_hidden;
        self.has_skipped |= !may_be_inside;
        let is_sure_from = self.seen_since.unwrap_or(u64::MAX);
        may_be_inside.then_some(Bounds { after: self.edge, is_sure_from })
    }
}

/// With `is_restated`, the call began in a gap.
pub(super) fn enter(step: &mut Step, callee: &Callee, is_restated: bool) {
    let position = step.timeline.position();
    for &clause in &callee.scope_of {
        step.output.blind.clauses[clause].was_scope_called = true;
        let scope = &mut step.thread.clauses[clause].scope;
        scope.edge = *scope.open_since.get_or_insert(position);
        if !is_restated {
            scope.seen_since.get_or_insert(position);
        }
    }
}

/// The call that began at `entry` is over, whether or not it returned.
pub(super) fn leave(step: &mut Step, callee: &Callee, entry: u64) {
    for &clause in &callee.scope_of {
        let scope = &mut step.thread.clauses[clause].scope;
        scope.seen_since.take_if(|since| *since == entry);
        if scope.open_since.take_if(|since| *since == entry).is_some() {
            scope.edge = step.timeline.position();
        }
    }
}

/// An exit with no entry: the thread's calls so far were in one scope after all.
pub(super) fn leave_unseen(step: &mut Step, callee: &Callee) {
    for &clause in &callee.scope_of {
        let scope = &mut step.thread.clauses[clause].scope;
        if std::mem::take(&mut scope.has_skipped) || scope.edge > 0 {
            step.output.blind.doubt(clause, Doubt::UnseenScope);
        }
        step.output.blind.clauses[clause].was_scope_called = true;
        scope.edge = step.timeline.position();
    }
}
