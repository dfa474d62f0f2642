//! `serial`: two calls on one object, one of them a write, must be ordered.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Cause, Output, Violation,
    blind_spots::Doubt,
    call::{Call, Fit, Instance, Key},
    callees::{Mention, Side},
    discarding::unordered,
    table::{Table, Weigh},
    timeline::Step,
};
use crate::contract::VariableSet;

/// Writes come first, so a call that is both counts as a write.
const WRITES_THEN_READS: [Side; 2] = [Side::Left, Side::Right];

struct Access {
    writes: bool,
    instance: Rc<Instance>,
}

/// Each thread's last read and last write of one object. Whatever follows those follows the rest.
#[derive(Default)]
struct Accesses(Vec<Access>);

impl Weigh for Accesses {
    fn weight(&self) -> usize {
        self.0.iter().map(|access| size_of::<Access>() + access.instance.bytes()).sum()
    }
}

/// The state of all `serial` clauses.
#[derive(Default)]
pub(super) struct SerialClauses {
    accesses: Table<Key, Accesses>,
}

impl Weigh for SerialClauses {
    fn weight(&self) -> usize {
        self.accesses.bytes()
    }
}

impl SerialClauses {
    pub(super) fn trim(&mut self, budget: usize) -> u64 {
        self.accesses.trim(budget, drop)
    }

    /// Drops the calls of the clauses that have a gap here.
    pub(super) fn cut(&mut self, has_gap: &[bool]) {
        self.accesses.remove_where(|key| has_gap[key.index as usize]);
    }

    /// Judges a call that ends now against those that ended before it. Without `call`, it did not
    /// return, or its entry was forgotten.
    pub(super) fn finish(
        &mut self,
        step: &mut Step,
        mention: Mention,
        key: VariableSet,
        call: Option<&Rc<Call>>,
    ) {
        let Some(call) = call else { return step.output.doubt(mention.index, Doubt::Unpaired) };
        if step.thread.is_in_library() {
            return step.output.doubt(mention.index, Doubt::Enclosed);
        }
        let mut is_unreadable = false;
        let mut seen: SmallVec<[Key; 1]> = SmallVec::new();
        for side in WRITES_THEN_READS {
            for (fit, pattern) in mention.fits(side, Some(call)).zip(mention.patterns(side)) {
                match fit {
                    Fit::Yes(binding) => {
                        let object = Key::of_clause(mention.index, binding.project(key));
                        if !seen.contains(&object) {
                            seen.push(object.clone());
                            let instance = Instance::returned(pattern, call.clone(), binding);
                            self.access(
                                step,
                                object,
                                key,
                                Access { writes: side == Side::Left, instance },
                            );
                        }
                    }
                    Fit::No => {}
                    Fit::Unknown => is_unreadable = true,
                }
            }
        }
        if is_unreadable {
            step.output.doubt(mention.index, Doubt::Unreadable);
        }
    }

    /// Notes the calls on the object that have ended inside one whose own end will be missed.
    pub(super) fn note_unfinished(
        &self,
        mention: Mention,
        key: VariableSet,
        call: &Rc<Call>,
        output: &mut Output,
    ) {
        let start = call.start.moment;
        for side in WRITES_THEN_READS {
            for fit in mention.entry_fits(side, Some(call)) {
                let Fit::Yes(binding) = fit else { continue };
                // Its result would have told the object.
                if key & !binding.bound != 0 {
                    continue;
                }
                let object = Key::of_clause(mention.index, binding.project(key));
                let running = Rc::new(Instance::of(call.clone(), binding));
                for other in self.accesses.peek(&object).into_iter().flat_map(|earlier| &earlier.0)
                {
                    let end = other.instance.last().end;
                    let conflicts = side == Side::Left || other.writes;
                    if conflicts && end.slot != start.slot && end.position > start.position {
                        output.blind.overlap(mention.index, &other.instance, &running);
                    }
                }
            }
        }
    }

    fn access(&mut self, step: &mut Step, object: Key, key: VariableSet, access: Access) {
        let Step { timeline, output, .. } = step;
        let clause = object.index as usize;
        let [calls, writes] = &mut output.tally.instances[clause];
        *calls += 1;
        *writes += u64::from(access.writes);
        let start = &access.instance.first().start;
        let Accesses(earlier) = self.accesses.entry(object, Accesses::default);
        for other in earlier.iter().filter(|other| other.writes || access.writes) {
            let end = other.instance.last().end;
            let evidence = unordered(end, start, timeline.predicts())
                .filter(|_| end.slot != start.moment.slot);
            if let Some(evidence) = evidence
                && !timeline.nested.covers(clause, &other.instance)
                && timeline.lifetimes.joins(clause, [&other.instance, &access.instance], key)
            {
                // Whichever ran first, the same two lines make one finding.
                let mut pair = [other, &access];
                pair.sort_by_key(|side| {
                    (side.writes, side.instance.first().callee, side.instance.first().site)
                });
                let [target, spoiler] = pair.map(|side| side.instance.clone());
                let cause = Cause::Spoiler(spoiler);
                output.violations.push(Violation { clause, evidence, target, cause });
            }
        }
        let is_own = |other: &&mut Access| {
            other.writes == access.writes && other.instance.last().end.slot == start.moment.slot
        };
        match earlier.iter_mut().find(is_own) {
            Some(own) => *own = access,
            None => {
                let bytes = size_of::<Access>() + access.instance.bytes();
                earlier.push(access);
                self.accesses.charge(bytes);
            }
        }
    }
}
