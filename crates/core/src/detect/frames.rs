//! Pairs each thread's entries with its exits, and gives the calls to the clauses that name them.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Output,
    atomicity::Finished,
    blind_spots::Doubt,
    call::Call,
    callees::{Callee, Callees},
    clock::{Moment, Slot},
    edges::{doubt_open_calls, note_cut},
    state::State,
    thread::{Description, Frame, MAX_FRAMES, Thread},
};
use crate::{
    contract::Rule,
    trace::{Arguments, CalleeId, SiteId},
    value::Value,
};

impl State {
    pub(super) fn enter(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        (id, callee): (CalleeId, &Callee),
        (mut arguments, site): (Arguments, Option<SiteId>),
        output: &mut Output,
    ) {
        if thread.frames.len() == MAX_FRAMES {
            thread.untracked_frames += 1;
            self.enter_rules(thread, slot, callee, None, output);
            return thread.break_strands();
        }
        let start = self.causality.moment(slot, self.position);
        let is_restated = self.is_after_gap && arguments.is_empty() && site.is_none();
        let mut counts = !callee.rules.is_empty();
        for uses in &callee.uses {
            let depth = &mut thread.clauses[uses.clause].depth;
            *depth += 1;
            counts |= *depth == 1;
            output.blind.clauses[uses.clause].was_called = true;
            if *depth == 1 && uses.opens_spoiler {
                self.checkers[uses.checker].running.enter(start);
            }
        }
        let call = counts.then(|| {
            arguments
                .iter_mut()
                .zip(&callee.argument_types)
                .for_each(|(value, leaf)| leaf.narrow_value(value));
            Rc::new(Call {
                text_bytes: arguments.iter().map(Value::heap_bytes).sum(),
                thread: thread.label.clone(),
                callee: id,
                site,
                arguments,
                result: Value::Unreadable,
                locks: match &thread.locks[..] {
                    [] => SmallVec::new(),
                    [only] => SmallVec::from_buf([only.clone()]),
                    _ => thread.locks.clone(),
                },
                start: self.causality.stamp(slot, self.position),
                end: Moment::default(),
            })
        });
        let mut description = Description::default();
        if !callee.rules.is_empty() {
            output.blind.is_at_edge = is_restated;
            description = self.enter_rules(thread, slot, callee, call.as_deref(), output);
            output.blind.is_at_edge = false;
            callee.rules.iter().for_each(|uses| thread.clauses[uses.clause].depth += 1);
        }
        thread.push(Frame { callee: id, position: self.position, call, description, is_restated });
    }

    /// Ends the innermost open call of `id`, and those inside it. Without a result it did not return.
    pub(super) fn leave(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        id: CalleeId,
        mut result: Option<Value>,
        callees: &Callees,
        output: &mut Output,
    ) {
        let Some(callee) = callees.named(id) else { return };
        if thread.untracked_frames > 0 {
            thread.untracked_frames -= 1;
            output.tally.doubts += 1;
            callee.clauses().for_each(|clause| output.blind.doubt(clause, Doubt::Unpaired));
            return self.synchronise_at_exit(thread, slot, callee, None, output);
        }
        let Some(index) = thread.frames.iter().rposition(|frame| frame.callee == id) else {
            return self.leave_unseen(thread, slot, (id, callee), output);
        };
        let first_new = output.violations.len();
        while thread.frames.len() > index
            && let Some(frame) = thread.pop()
            && let Some(callee) = callees.named(frame.callee)
        {
            let result = result.take_if(|_| thread.frames.len() == index);
            let call = frame.call.zip(result).map(|(mut call, mut result)| {
                callee.result_type.narrow_value(&mut result);
                if let Some(call) = Rc::get_mut(&mut call) {
                    call.text_bytes += result.heap_bytes();
                    (call.result, call.end) = (result, self.causality.moment(slot, self.position));
                }
                call
            });
            output.blind.is_at_edge = frame.is_restated;
            if frame.is_restated && call.is_none() {
                note_cut(callee, output);
            }
            if !callee.rules.is_empty() {
                self.close_rules(thread, slot, callee, call.as_ref(), output);
            }
            // The locks that protect a described call's own calls are skipped.
            let call = match &call {
                None => Err(Doubt::Unpaired),
                Some(_) if thread.is_in_library() => Err(Doubt::Enclosed),
                Some(call) => Ok(call),
            };
            self.close(thread, slot, callee, call, output);
        }
        output.blind.is_at_edge = false;
        self.hold_provisionally(first_new, output);
        self.trim_contracts(output);
    }

    /// Gives a call to the clauses for which it was outermost. Without one, it may have been any
    /// call of the slice, so it breaks the thread's partial matches.
    fn close(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        callee: &Callee,
        call: Result<&Rc<Call>, Doubt>,
        output: &mut Output,
    ) {
        let mut is_in_doubt = false;
        for uses in &callee.uses {
            let (own, clause) =
                (&mut thread.clauses[uses.clause], &mut self.checkers[uses.checker]);
            own.depth -= 1;
            if own.depth > 0 {
                continue;
            }
            if own.strand == 0 {
                self.last_strand += 1;
                own.strand = self.last_strand;
            }
            let Rule::Contract { target, spoiler } = &self.contracts.clauses[uses.clause].rule
            else {
                continue;
            };
            let counted = call.is_ok_and(|call| {
                let finished = Finished {
                    call,
                    now: self.causality.now(slot, self.position),
                    strand: own.strand,
                    predict: self.predict,
                };
                clause
                    .finish_call((target, spoiler), uses, &finished, &mut self.store, output)
                    .is_ok()
            });
            if uses.opens_spoiler {
                clause.running.leave(slot);
            }
            if !counted {
                own.strand = 0;
                is_in_doubt = true;
                output.blind.doubt(uses.clause, call.err().unwrap_or(Doubt::Unreadable));
                let unreadable = call.ok().map(|call| call.callee);
                output.tally.unreadable.extend(unreadable);
                output.blind.clauses[uses.clause].unreadable.extend(unreadable);
            }
        }
        output.tally.doubts += u64::from(is_in_doubt);
    }

    /// An exit with no entry: all that the thread did since the gap was inside this call.
    #[cold]
    fn leave_unseen(
        &mut self,
        thread: &mut Thread,
        slot: Slot,
        (id, callee): (CalleeId, &Callee),
        output: &mut Output,
    ) {
        let stale = thread.stale_frames.iter().rposition(|frame| frame.callee == id);
        let entered = stale
            .and_then(|index| thread.stale_frames.drain(index..).next())
            .map(|frame| frame.position);
        let clauses = &self.contracts.clauses;
        let mut enclosing: Vec<_> = callee.clauses().collect();
        if enclosing.iter().any(|&clause| !clauses[clause].rule.can_be_violated()) {
            enclosing = (0..clauses.len()).collect();
        }
        for clause in enclosing {
            thread.clauses[clause].strand = 0;
            self.store.voids.add(clause, slot, self.position);
            if let Some(since) = entered.or(self.provisional.since) {
                self.provisional.retract(clause, thread.label.tid, since);
            }
        }
        output.blind.is_at_edge = self.is_after_gap;
        if self.is_after_gap {
            note_cut(callee, output);
        }
        self.synchronise_at_exit(thread, slot, callee, None, output);
        output.tally.doubts += 1;
        callee.clauses().for_each(|clause| output.blind.doubt(clause, Doubt::Unpaired));
        output.blind.is_at_edge = false;
    }

    /// The thread is over, so its open calls will never return.
    pub(super) fn end_calls(&mut self, thread: &mut Thread, slot: Slot, output: &mut Output) {
        if !thread.frames.is_empty() {
            output.tally.doubts += 1;
            doubt_open_calls(thread, output);
            self.checkers.iter_mut().for_each(|checker| checker.running.leave(slot));
            self.abandon_sending(slot);
            self.acquire_deferred(thread, slot);
        }
        *thread = Thread {
            slot: Some(slot),
            label: thread.label.clone(),
            // It may have another event after all.
            unseen_locks_until: Some(self.position),
            ..Thread::new(0, self.contracts.clauses.len())
        };
    }
}
