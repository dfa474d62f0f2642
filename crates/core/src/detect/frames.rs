//! Pairs each thread's entries with its exits, and gives the calls to the clauses that name them.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    blind_spots::Doubt,
    call::Call,
    callees::{Callee, Callees},
    clauses::Clauses,
    clock::Moment,
    gaps::{doubt_open_calls, leave_unseen, note_cut},
    scopes,
    thread::{Description, Frame, MAX_FRAMES},
    timeline::Step,
};
use crate::{
    trace::{Arguments, CalleeId, SiteId},
    value::Value,
};

pub(super) fn enter(
    step: &mut Step,
    clauses: &mut Clauses,
    id: CalleeId,
    callee: &Callee,
    mut arguments: Arguments,
    site: Option<SiteId>,
) {
    if step.thread.frames.len() == MAX_FRAMES {
        step.thread.untracked_frames += 1;
        clauses.enter_rules(step, callee, None);
        return step.thread.start_new_segments();
    }
    let position = step.timeline.position();
    let is_restated = step.timeline.is_after_gap() && arguments.is_empty() && site.is_none();
    if !callee.scope_of.is_empty() {
        scopes::enter(step, callee, is_restated && step.timeline.restates_calls);
    }
    let counts = clauses.enter_contracts(step, callee) || !callee.rules.is_empty();
    let call = counts.then(|| {
        arguments
            .iter_mut()
            .zip(&callee.argument_types)
            .for_each(|(value, leaf)| leaf.narrow_value(value));
        // Version 1 traces may lack the SQL that a pack now reads, and must keep their findings.
        if !arguments.is_empty()
            && callee.argument_types.get(arguments.len()).is_some_and(|leaf| leaf.is_sql())
        {
            arguments.push(Value::text(crate::contract::sql::UNRECORDED));
        }
        Rc::new(Call {
            text_bytes: arguments.iter().map(Value::heap_bytes).sum(),
            thread: step.thread.label.clone(),
            callee: id,
            site,
            arguments,
            result: Value::Unreadable,
            locks: match &step.thread.locks[..] {
                [] => SmallVec::new(),
                [only] => SmallVec::from_buf([only.clone()]),
                _ => step.thread.locks.clone(),
            },
            start: step.timeline.causality.stamp(step.slot, position),
            end: Moment::default(),
        })
    });
    let mut description = Description::default();
    if !callee.rules.is_empty() {
        step.output.blind.is_at_edge = is_restated;
        description = clauses.enter_rules(step, callee, call.as_deref());
        step.output.blind.is_at_edge = false;
        for uses in &callee.rules {
            step.thread.clauses[uses.clause].enter();
        }
    }
    step.thread.push(Frame { callee: id, position, call, description, is_restated });
}

/// Ends the innermost open call of `id`, and those inside it. Without a result it did not return.
pub(super) fn leave(
    step: &mut Step,
    clauses: &mut Clauses,
    id: CalleeId,
    mut result: Option<Value>,
    callees: &Callees,
) {
    let Some(callee) = callees.named(id) else { return };
    note_return(step, callee, result.as_ref());
    if step.thread.untracked_frames > 0 {
        step.thread.untracked_frames -= 1;
        step.output.doubt_unpaired(callee);
        return clauses.synchronise_at_exit(step, callee, None);
    }
    let Some(index) = step.thread.frames.iter().rposition(|frame| frame.callee == id) else {
        return leave_unseen(step, clauses, id, callee);
    };
    let first_new = step.output.violations.len();
    while step.thread.frames.len() > index
        && let Some(frame) = step.thread.pop()
        && let Some(callee) = callees.named(frame.callee)
    {
        let is_inner = step.thread.frames.len() > index;
        if is_inner {
            note_return(step, callee, None);
        }
        if !step.thread.handoffs.is_empty() {
            clauses.callbacks.close(step, frame.position);
        }
        let result = result.take_if(|_| !is_inner);
        let call = frame.call.zip(result).map(|(mut call, mut result)| {
            callee.result_type.narrow_value(&mut result);
            debug_assert!(Rc::get_mut(&mut call).is_some(), "only its frame holds an open call");
            debug_assert_eq!(call.start.moment.slot, step.slot, "a call outlived its clock");
            if let Some(call) = Rc::get_mut(&mut call) {
                call.text_bytes += result.heap_bytes();
                (call.result, call.end) = (result, step.moment());
            }
            call
        });
        step.output.blind.is_at_edge = frame.is_restated;
        if frame.is_restated && call.is_none() {
            note_cut(callee, step.output);
        }
        if !callee.scope_of.is_empty() {
            scopes::leave(step, callee, frame.position);
        }
        if !callee.rules.is_empty() {
            clauses.close_rules(step, callee, call.as_ref());
        }
        // Locks inside a described call add no order, so the calls that they protect cannot count.
        let call = match &call {
            None => Err(Doubt::Unpaired),
            Some(_) if step.thread.is_in_library() => Err(Doubt::Enclosed),
            Some(call) => Ok(call),
        };
        clauses.close_contracts(step, callee, call);
    }
    step.output.blind.is_at_edge = false;
    step.screen_violations(first_new);
    clauses.trim_contracts(step);
}

/// Tells the lifetimes of a call that may have returned a new object, whether or not it counts.
#[inline]
fn note_return(step: &mut Step, callee: &Callee, result: Option<&Value>) {
    if callee.returns_object && step.timeline.lifetimes.wants_births() {
        let (mut value, moment) = (result.cloned().unwrap_or_default(), step.moment());
        callee.result_type.narrow_value(&mut value);
        step.timeline.lifetimes.begin(value, moment);
    }
}

/// The thread is over, so its open calls will never return.
pub(super) fn end_calls(step: &mut Step, clauses: &mut Clauses) {
    if step.thread.is_in_checked_call() {
        step.output.tally.doubts += 1;
        doubt_open_calls(step.thread, step.output);
        clauses.abandon_calls(step);
    }
    step.thread.reset(step.timeline.position());
}
