//! What happens at a gap, and at the end of a trace.
//!
//! A gap stands for events that were not seen: the ring buffer was full, or the probes were off
//! between two windows. Any of them may have been a lock operation or a call, so nothing from
//! before a gap can be compared with anything after it. The detector does this:
//!
//! 1. It notes which calls and partial matches the gap cuts through. Windows cut calls all the
//!    time, and that alone is no reason for doubt. It becomes one if a side of a clause is never
//!    seen whole, or if a call that was cut had overlapped another.
//! 2. It forgets all clocks, partial matches, kept instances and held locks.
//! 3. At each thread's next event, it puts that thread after everything seen so far, since the two
//!    may have synchronised unseen. The thread may also hold locks that it was not seen to take;
//!    [`locking`](super::locking) says how that doubt ends.
//! 4. It finds out which calls each thread is inside, since only outermost calls count. A live
//!    trace restates them, as entries with no arguments. In any other trace they show only as exits
//!    with no entry. Until the trace ends, violations are then [held back](super::provisional), and
//!    such an exit retracts those that turn out to be made of [nested](super::nested) calls.
//!
//! A gap in only some functions, or in the locks, forgets less: see [`horizon`](super::horizon).
//!
//! The detector also starts afresh in this way when it runs out of slots or epochs.

use super::{
    Output,
    blind_spots::Doubt,
    callees::{Callee, Callees},
    clauses::Clauses,
    horizon::Change,
    scopes,
    thread::{Sequel, Thread},
    timeline::{Step, Timeline},
};
use crate::trace::CalleeId;

/// Notes that a call of `callee` was seen only in part.
pub(super) fn note_cut(callee: &Callee, output: &mut Output) {
    for uses in &callee.uses {
        let [target, spoiler] = &mut output.blind.clauses[uses.clause].was_cut;
        *target |= !uses.in_target.is_empty();
        *spoiler |= !uses.in_spoiler.is_empty();
    }
    callee.rules.iter().for_each(|uses| output.blind.clauses[uses.clause].was_cut[0] = true);
}

/// The thread's open calls will never be seen to return, though nothing stopped the watching.
pub(super) fn doubt_open_calls(thread: &Thread, output: &mut Output) {
    for (clause, _) in thread.clauses.iter().enumerate().filter(|(_, own)| own.depth > 0) {
        output.blind.doubt(clause, Doubt::Unpaired);
    }
}

/// Watching stops while the thread is inside its open calls.
pub(super) fn cut_calls(
    thread: &Thread,
    timeline: &Timeline,
    clauses: &Clauses,
    callees: &Callees,
    output: &mut Output,
) {
    for frame in &thread.frames {
        let Some(callee) = callees.named(frame.callee) else { continue };
        note_cut(callee, output);
        if let Some(call) = &frame.call {
            clauses.note_unfinished(timeline, callee, call, output);
        }
    }
}

/// Some functions are seen in another way from here on, so the thread's open calls of them cannot count.
pub(super) fn cut_changed_calls(
    thread: &mut Thread,
    change: &Change,
    callees: &Callees,
    output: &mut Output,
) {
    for frame in &mut thread.frames {
        if let Some(callee) = callees.named(frame.callee)
            && callee.functions.iter().any(|&id| change.functions[id])
        {
            note_cut(callee, output);
            (frame.call, frame.is_restated) = (None, true);
        }
    }
    for (own, _) in thread.clauses.iter_mut().zip(&change.clauses).filter(|(_, has_gap)| **has_gap)
    {
        (own.segment, own.sequel) = (0, Sequel::Impossible);
    }
}

/// An exit with no entry: all that the thread did since the gap was inside this call.
#[cold]
pub(super) fn leave_unseen(step: &mut Step, clauses: &mut Clauses, id: CalleeId, callee: &Callee) {
    scopes::leave_unseen(step, callee);
    let Step { thread, slot, timeline, .. } = step;
    let stale = thread.stale_frames.iter().rposition(|frame| frame.callee == id);
    let entered = stale
        .and_then(|index| thread.stale_frames.drain(index..).next())
        .map(|frame| frame.position);
    let all = &clauses.contracts().clauses;
    let mut enclosing: Vec<_> = callee.clauses().collect();
    // No clause checks what happens inside a described call.
    if enclosing.iter().any(|&clause| !all[clause].rule.can_be_violated()) {
        enclosing = (0..all.len()).collect();
    }
    for clause in enclosing {
        thread.clauses[clause].segment = 0;
        timeline.nested.add(clause, *slot, timeline.position());
        if let Some(since) = entered.or(timeline.provisional.since()) {
            timeline.provisional.retract(clause, thread.label.tid, since);
        }
    }
    let is_after_gap = timeline.is_after_gap();
    step.output.blind.is_at_edge = is_after_gap;
    if is_after_gap {
        note_cut(callee, step.output);
    }
    clauses.synchronise_at_exit(step, callee, None);
    step.output.doubt_unpaired(callee);
    step.output.blind.is_at_edge = false;
}
