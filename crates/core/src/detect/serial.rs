//! `serial`: two calls on one object, one of them a write, must be ordered.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{
    Cause, Evidence, Output, Violation,
    call::{Binding, Call, Fit, Instance, Key},
    callees::RuleUse,
    matcher::Unsure,
    state::State,
    table::Weigh,
    window::unordered,
};
use crate::contract::{Clause, VariableSet};

struct Access {
    writes: bool,
    instance: Rc<Instance>,
}

/// Each thread's last read and last write of one object. Whatever follows those follows the rest.
#[derive(Default)]
pub(super) struct Accesses(Vec<Access>);

impl Weigh for Accesses {
    fn weight(&self) -> usize {
        self.0.iter().map(|access| size_of::<Access>() + access.instance.bytes()).sum()
    }
}

impl State {
    /// Judges a call that ends now against those that ended before it.
    pub(super) fn finish_access(
        &mut self,
        (clause, key): (&Clause, VariableSet),
        uses: &RuleUse,
        call: &Rc<Call>,
        output: &mut Output,
    ) -> Result<(), Unsure> {
        let mut outcome = Ok(());
        let mut seen: SmallVec<[Key; 1]> = SmallVec::new();
        // Writes come first, so a call that is both counts as a write.
        for (side, writes) in [(0, true), (1, false)] {
            for pattern in uses.patterns(clause, side) {
                match Binding::fit(pattern, call, clause.variables.len()) {
                    Fit::Yes(binding) => {
                        let values = binding.project(key);
                        let object = Key { strand: 0, index: uses.clause as u64, values };
                        if !seen.contains(&object) {
                            seen.push(object.clone());
                            let instance = Rc::new(Instance::of(call.clone(), binding));
                            self.access(object, key, Access { writes, instance }, output);
                        }
                    }
                    Fit::No => {}
                    Fit::Unknown => outcome = Err(Unsure),
                }
            }
        }
        outcome
    }

    /// Notes the calls on the object that have ended inside one whose own end will be missed.
    pub(super) fn note_unfinished_access(
        &self,
        (clause, key): (usize, VariableSet),
        running: &Rc<Instance>,
        writes: bool,
        output: &mut Output,
    ) {
        if key & !running.binding.bound != 0 {
            return;
        }
        let object = Key { strand: 0, index: clause as u64, values: running.binding.project(key) };
        let start = running.first().start.moment;
        for other in self.accesses.peek(&object).into_iter().flat_map(|earlier| &earlier.0) {
            let end = other.instance.last().end;
            if (writes || other.writes) && end.slot != start.slot && end.position > start.position {
                output.blind.overlap(clause, &other.instance, running);
            }
        }
    }

    fn access(&mut self, object: Key, key: VariableSet, access: Access, output: &mut Output) {
        let clause = object.index as usize;
        let [calls, writes] = &mut output.tally.instances[clause];
        *calls += 1;
        *writes += u64::from(access.writes);
        let start = &access.instance.first().start;
        let Accesses(earlier) = self.accesses.entry(object, Accesses::default);
        for other in earlier.iter().filter(|other| other.writes || access.writes) {
            let end = other.instance.last().end;
            let evidence: Option<Evidence> =
                unordered(end, start, self.predict).filter(|_| end.slot != start.moment.slot);
            if let Some(evidence) = evidence
                && !self.store.voids.covers(clause, &other.instance)
                && self.store.partials.lifetimes.joins(&other.instance, &access.instance, key)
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
