//! Decides each clause's verdict, and words the reasons why one is inconclusive.

use super::Verdict;
use crate::{
    contract::{Clause, Rule, short_name},
    detect::{
        Callees,
        blind_spots::{BlindSpots, ClauseSpots, Doubt},
    },
    trace::Unchecked,
};

/// What is known of a whole watch.
pub(crate) struct Grounds<'a> {
    pub(crate) blind: &'a BlindSpots,
    pub(crate) callees: &'a Callees,
    /// Whether prediction was asked for.
    pub(crate) predicts: bool,
    pub(crate) lost: u64,
    /// Gaps that the budget did not cause, and that do not say how much they lost.
    pub(crate) breaks: u64,
    /// From all of the detector's tables.
    pub(crate) evictions: u64,
}

/// What is known of one clause.
pub(crate) struct Record<'a> {
    pub(crate) clause: &'a Clause,
    pub(crate) spots: &'a ClauseSpots,
    /// See [`Rule::counted`].
    pub(crate) instances: [u64; 2],
    /// Those that are not suppressed.
    pub(crate) violations: u64,
    /// The reason of a `suppress` line that names it and has no `in`.
    pub(crate) switched_off_because: Option<&'a str>,
    /// Why the event source could not check it.
    pub(crate) stated: Vec<&'a str>,
}

/// A verdict, with its reason if it is inconclusive.
pub(crate) struct Judgement {
    pub(crate) verdict: Verdict,
    pub(crate) reason: Option<String>,
}

/// Such as `1 call` and `2 calls`.
fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Grounds<'_> {
    pub(crate) fn judge(&self, record: &Record) -> Judgement {
        let plain = |verdict| Judgement { verdict, reason: None };
        let [targets, spoilers] = record.instances;
        if !record.clause.rule.can_be_violated() {
            return plain(if targets + spoilers > 0 { Verdict::Clean } else { Verdict::NotRun });
        }
        if record.violations > 0 {
            return plain(Verdict::Violated);
        }
        if let Some(because) = record.switched_off_because {
            let reason = Some(format!("it is suppressed: {because}"));
            return Judgement { verdict: Verdict::Inconclusive, reason };
        }
        let mut reasons: Vec<String> = record.stated.iter().map(|&text| text.to_owned()).collect();
        for reason in [self.unjudged(record), self.doubts(record), self.losses(record)].concat() {
            if !reasons.contains(&reason) {
                reasons.push(reason);
            }
        }
        match reasons.is_empty() {
            true => plain(if targets > 0 { Verdict::Clean } else { Verdict::NotRun }),
            false => {
                Judgement { verdict: Verdict::Inconclusive, reason: Some(reasons.join(". Also, ")) }
            }
        }
    }

    /// What ran, but could not be judged with the probes that were on.
    fn unjudged(&self, Record { clause, spots, instances, .. }: &Record) -> Vec<String> {
        let [targets, spoilers] = *instances;
        let mut reasons = Vec::new();
        let times = count(spots.overlaps, "time");
        match clause.rule {
            _ if spots.overlaps == 0 => {}
            Rule::Serial { .. } => reasons.push(format!(
                "a call overlapped another on the same object {times}, and was still running when \
                 watching stopped; watch for longer, or with `--budget off`"
            )),
            _ => reasons.push(format!(
                "a spoiler overlapped a target {times}, with no prediction to judge it; check that \
                 one lock keeps them apart, or use `--evidence predicted` with `--budget off`"
            )),
        }
        // A budget may turn lock probes off for a while, which coverage shows.
        let was_never_checked = targets == 0 && spots.doubts(Doubt::LocksOff) > 0;
        if clause.rule.needs_locks() && (!self.predicts || was_never_checked) {
            reasons.push(Unchecked::LOCKS_OFF.to_owned());
        }
        if spots.was_out_of_scope && !spots.was_scope_called {
            reasons.push(
                "its calls were seen, but no call of a function that its `within` names; check the \
                 name, and record a trace with `within` already in the clause"
                    .to_owned(),
            );
        }
        let cut_side = match spots.was_cut {
            [true, _] if targets == 0 => Some("target"),
            [_, true] if targets > 0 && spoilers == 0 => Some("spoiler"),
            _ => None,
        };
        reasons.extend(cut_side.map(|side| {
            let what = if matches!(clause.rule, Rule::Contract { .. }) { side } else { "call" };
            format!(
                "a {what} was under way when watching started or stopped, and none was seen whole; \
                 watch for longer, or with a larger budget"
            )
        }));
        reasons
    }

    fn doubts(&self, record @ Record { spots, .. }: &Record) -> Vec<String> {
        let names: Vec<_> =
            spots.unreadable.iter().take(4).map(|&id| short_name(self.callees.name(id))).collect();
        let of = if names.is_empty() { String::new() } else { format!(" of {}", names.join(", ")) };
        let unreadable = format!(
            "a value{of} could not be read; install debug information, give the types in an `fn` \
             line, or put `_` for that value"
        );
        let causes = [
            (spots.doubts(Doubt::Unreadable), &*unreadable),
            (
                spots.doubts(Doubt::Unpaired),
                "no entry or no return was seen; look for an exception, a longjmp or an exit inside \
                 the call, or watch again with `--budget off`",
            ),
            (
                spots.doubts(Doubt::Enclosed),
                "made inside a call that a `sync`, `lock` or `drop` clause describes, where nothing \
                 is checked; watch without that clause to check them",
            ),
            (
                spots.doubts(Doubt::Reborn),
                "its object had been dropped by another thread, but the value may have been handed \
                 back for a new one; watch with `--evidence predicted` and `--budget off`",
            ),
            (
                spots.doubts(Doubt::UnseenScope),
                "the function of `within` may have been running since before it was watched; start \
                 the program with `run` and `--budget off`, or name a function that returns sooner",
            ),
            (
                spots.doubts(Doubt::Hidden),
                "the busiest callers of its functions were not watched, and one may have run just \
                 before; raise the budget, or watch a test with `run`",
            ),
            (
                spots.doubts(Doubt::UnseenLock),
                "the thread may have held the lock since before it was watched; start the program \
                 with `run`",
            ),
            (
                if spots.was_called { self.blind.unknown_drops } else { 0 },
                "the object of a `drop` could not be read; give its type in an `fn` line",
            ),
            (
                if needs_order(record) { self.blind.unknown_order } else { 0 },
                "a `sync` or `lock` call did not return or had an unreadable value, so it was taken \
                 to order everything; give its types in an `fn` line",
            ),
        ];
        let causes = causes.into_iter().filter(|(calls, _)| *calls > 0);
        causes.map(|(calls, why)| format!("{} in doubt: {why}", count(calls, "call"))).collect()
    }

    fn losses(&self, record @ Record { clause, spots, .. }: &Record) -> Vec<String> {
        let mut reasons = Vec::new();
        if self.lost > 0 {
            reasons.push(format!(
                "the ring buffer lost {}; raise `--ring-kib`, or lower the budget",
                count(self.lost, "event")
            ));
        }
        if self.breaks > 0 {
            reasons.push(format!(
                "the trace has {} with events missing; record it again without any",
                count(self.breaks, "gap")
            ));
        }
        let evicted = self.blind.evicted;
        let of_order = self.evictions.saturating_sub(
            evicted.contracts + evicted.serial + evicted.lock_rules + evicted.everything,
        );
        let own = match clause.rule {
            Rule::Contract { .. } => evicted.contracts,
            Rule::Serial { .. } => evicted.serial,
            _ => evicted.lock_rules,
        };
        let evictions = own + evicted.everything + if needs_order(record) { of_order } else { 0 };
        if spots.was_called && evictions > 0 {
            reasons.push(format!(
                "{} from the detector's tables could have hidden a violation; raise `--state-mib`",
                count(evictions, "eviction")
            ));
        }
        if spots.forgotten > 0 {
            reasons.push(format!(
                "{} spanned more calls than are remembered; let each of the clause's calls name \
                 all its variables",
                count(spots.forgotten, "sequence")
            ));
        }
        reasons
    }
}

/// Whether the clause had two sides for happens-before to keep apart.
fn needs_order(record: &Record) -> bool {
    !record.clause.rule.needs_locks() && record.instances.iter().all(|&seen| seen > 0)
}

#[cfg(test)]
mod tests;
