//! The calls and matches that a gap, or the end of a trace, cuts through.
//!
//! A budget's windows cut calls all the time, and that alone is no reason for doubt. It becomes one
//! if a side of a clause is never seen whole, or if a call that was cut had overlapped another.

use std::rc::Rc;

use super::{
    Output,
    blind_spots::Doubt,
    call::{Binding, Call, Fit, Instance},
    callees::{Callee, Callees},
    clock::Moment,
    state::State,
    thread::Thread,
};
use crate::contract::Rule;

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

impl State {
    /// Notes the partial matches that a gap is about to forget.
    pub(super) fn cut_runs(&self, output: &mut Output) {
        for (clause, role) in self.store.partials.sides() {
            output.blind.clauses[clause].was_cut[role] = true;
        }
    }

    /// Watching stops while the thread is inside its open calls.
    pub(super) fn cut_calls(&self, thread: &Thread, callees: &Callees, output: &mut Output) {
        for frame in &thread.frames {
            let Some(callee) = callees.named(frame.callee) else { continue };
            note_cut(callee, output);
            if let Some(call) = &frame.call {
                let end = Moment { position: self.position + 1, ..call.start.moment };
                self.note_overlaps(callee, &Rc::new(Call { end, ..Call::clone(call) }), output);
            }
        }
    }

    /// Looks for targets, and for `serial` calls, that ended while `call` was running.
    fn note_overlaps(&self, callee: &Callee, call: &Rc<Call>, output: &mut Output) {
        let instance = |pattern, clause| match Binding::fit_entry(pattern, call, clause) {
            Fit::Yes(binding) => Some(Rc::new(Instance::of(call.clone(), binding))),
            _ => None,
        };
        for uses in callee.uses.iter().filter(|_| !self.predict) {
            let clause = &self.contracts.clauses[uses.clause];
            let Rule::Contract { spoiler, .. } = &clause.rule else { continue };
            let openings = uses.in_spoiler.iter().filter(|at| spoiler.first.contains(at));
            for running in openings.filter_map(|&at| instance(&spoiler.calls[at], clause)) {
                self.checkers[uses.checker].note_unfinished(&running, &self.store, output);
            }
        }
        for uses in &callee.rules {
            let clause = &self.contracts.clauses[uses.clause];
            let Rule::Serial { key, .. } = clause.rule else { continue };
            for (side, writes) in [(0, true), (1, false)] {
                for running in uses.patterns(clause, side).filter_map(|at| instance(at, clause)) {
                    self.note_unfinished_access((uses.clause, key), &running, writes, output);
                }
            }
        }
    }
}
