//! Turns a violation into the example that a finding shows.

use super::{
    bugs::Known,
    home::Spot,
    reading::{Party, Reading, excludes_throughout},
    sites::Sites,
};
use crate::{
    contract::{Clause, short_name},
    detect::{Callees, Cause, HeldLock, Instance, Violation},
    report::{
        CallReport, Finding, LockReport, Side,
        advice::{self, Holding, Line, Sketch, Span},
    },
    trace::{Location, SiteId},
};

/// A finding with only its example filled in, and what its advice is made from.
pub(super) struct Example {
    pub(super) finding: Finding,
    pub(super) sketch: Sketch,
}

/// Spells out calls and locks.
pub(super) struct Describer<'a> {
    pub(super) sites: &'a Sites,
    pub(super) callees: &'a Callees,
}

impl Describer<'_> {
    /// `is_direct` is false if the bug is the spoiler's.
    pub(super) fn example(
        &self,
        clause: &Clause,
        violation: &Violation,
        reading: &Reading,
        is_direct: bool,
    ) -> Example {
        let values = clause.variables.iter().enumerate().filter_map(|(variable, name)| {
            let in_spoiler = || violation.spoiler()?.binding.get(variable);
            let value = violation.target.binding.get(variable).or_else(in_spoiler)?;
            Some((name.clone(), value.clone()))
        });
        let mut target = self.side(&violation.target);
        let mut spoiler = Side { calls: Vec::new(), ..target.clone() };
        let advice::Words { story, sketch } = match &violation.cause {
            Cause::Spoiler(instance) => {
                let mut sides = [&*violation.target, &**instance];
                if reading.is_swapped {
                    sides.reverse();
                }
                [target, spoiler] = sides.map(|side| self.side(side));
                let other = reading.spoiler.as_ref().unwrap_or(&reading.target);
                let mut holdings =
                    [self.holding(sides[0], &reading.target), self.holding(sides[1], other)];
                if !is_direct {
                    holdings.reverse();
                }
                let other = span(if is_direct { &other.known } else { &reading.target.known });
                advice::for_pair(&clause.rule, violation.evidence, holdings, other)
            }
            Cause::Unguarded { lock, was_released } => {
                advice::for_guarded(&clause.rule, lock, *was_released, &target)
            }
            Cause::Broken(breakage) => {
                (spoiler.tid, spoiler.thread) = (breakage.thread.tid, breakage.thread.name.clone());
                let released_at = self.own_location(breakage.site);
                advice::for_invariant(
                    &clause.rule,
                    breakage,
                    &self.own(&breakage.held),
                    released_at,
                )
            }
        };
        let finding = Finding {
            id: String::new(),
            contract: clause.name.clone(),
            also: Vec::new(),
            function: None,
            kind: clause.rule.keyword(),
            evidence: violation.evidence,
            count: 0,
            observed: 0,
            clause: clause.place.text(),
            defined_at: clause.place.to_string(),
            pid: 0,
            values: values.collect(),
            story,
            target,
            spoiler,
            advice: String::new(),
            suppress: String::new(),
        };
        Example { finding, sketch }
    }

    fn holding(&self, side: &Instance, party: &Party) -> Holding {
        let locks = &side.first().locks;
        Holding {
            own: party.own_lock.and_then(|index| locks.get(index)).map(|held| self.own(held)),
            excludes: locks.iter().any(|held| excludes_throughout(side, held)),
            reads: locks.iter().any(|held| held.shared),
        }
    }

    /// The user's line nearest to a site.
    fn own_location(&self, site: Option<SiteId>) -> Option<Location> {
        let frame = self.sites.stack(site).iter().find(|frame| !frame.is_system);
        match frame.filter(|frame| frame.line.is_some()) {
            Some(frame) => {
                Some(Location { file: frame.file.clone(), line: frame.line, ..Location::default() })
            }
            None => self.sites.location(site).cloned(),
        }
    }

    /// A lock as advice names it.
    fn own(&self, held: &HeldLock) -> LockReport {
        LockReport { taken_at: self.own_location(held.site), ..self.lock(held) }
    }

    fn lock(&self, held: &HeldLock) -> LockReport {
        let HeldLock { lock, shared, site, since, .. } = held.clone();
        LockReport { lock, shared, taken_at: self.sites.location(site).cloned(), since }
    }

    pub(super) fn side(&self, instance: &Instance) -> Side {
        let calls = instance.calls.iter().map(|call| CallReport {
            function: self.callees.name(call.callee).to_owned(),
            args: call.arguments.to_vec(),
            ret: call.result.clone(),
            location: self.sites.location(call.site).cloned(),
            stack: self.sites.stack(call.site).to_vec(),
            locks: call.locks.iter().map(|held| self.lock(held)).collect(),
            entered: call.start.moment.position,
            exited: call.end.position.max(call.start.moment.position),
        });
        let thread = &instance.first().thread;
        Side { tid: thread.tid, thread: thread.name.clone(), calls: calls.collect() }
    }
}

fn line(spot: &Spot, callee: &str) -> Line {
    let location = Some(spot.step().location.clone()).filter(|at| *at != Location::default());
    Line { callee: short_name(callee), location }
}

fn span(Known { home, callees, is_sequence }: &Known) -> Span {
    let ends_in_tail_call = home.is_common && !home.has_both_lines();
    let mut last = line(&home.last, &callees[1]);
    last.location.take_if(|_| ends_in_tail_call);
    let is_indirect = home.first.depth + home.last.depth > 0 || ends_in_tail_call;
    Span {
        first: line(&home.first, &callees[0]),
        last: is_sequence.then_some(last),
        function: home.function().filter(|_| is_indirect).map(str::to_owned),
    }
}

/// The lines that a lock must cover: those of `best`, widened to every home in the same function.
/// Locking only the example's would leave the rest of the bug.
pub(super) fn whole_span(best: &Known, homes: &[Known]) -> Span {
    let mut whole = span(best);
    let is_beside = |other: &&Known| {
        other.home.function().is_some() && other.home.function() == best.home.function()
    };
    let number = |line: &Line| line.location.as_ref()?.line;
    for Span { first, last, .. } in homes.iter().filter(is_beside).map(span) {
        for line in [first].into_iter().chain(last) {
            let end = whole.last.as_ref().unwrap_or(&whole.first);
            let (Some(at), Some(start)) = (number(&line), number(&whole.first)) else { continue };
            if at < start {
                let first = std::mem::replace(&mut whole.first, line);
                // In a loop, the last call can stand above the first.
                whole.last = match whole.last.take() {
                    Some(last) if number(&last).is_none_or(|end| end >= start) => Some(last),
                    _ => Some(first),
                };
            } else if number(end).is_some_and(|end| at > end) {
                whole.last = Some(line);
            }
        }
    }
    whole
}
