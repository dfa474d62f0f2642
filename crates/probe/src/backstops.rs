//! Takes backstops out while their functions are hot, and puts them back from time to time.
//!
//! A backstop is a single-stepped probe inside a function whose known callers have cheap probes.
//! While it is in, calls from anywhere are seen whole, so a cold function is watched exactly. Once it
//! has been hit often, it rests, and the function costs only its cheap probes. A backstop that turns
//! out to be the only way to see some caller is pinned, and never rests again. One that other
//! functions' calls would hit too is deferred: it rests until its own function is first called.

use std::time::{Duration, Instant};

/// Hits within [`COUNTING_PERIOD`] that make a function hot. They cost about a millisecond.
const HOT_HITS: u64 = 100;
const COUNTING_PERIOD: Duration = Duration::from_secs(1);
/// Each return costs a few milliseconds, so the rest doubles while the function stays hot.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(16);

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Deferred,
    Counting { since: Instant, hits_before: u64 },
    Resting { until: Instant },
    Pinned,
}

/// When one backstop should be in the process.
#[derive(Debug)]
pub(crate) struct Duty {
    state: State,
    next_rest: Duration,
    has_rested: bool,
}

impl Duty {
    pub(crate) fn new(now: Instant) -> Self {
        let state = State::Counting { since: now, hits_before: 0 };
        Self { state, next_rest: FIRST_REST, has_rested: false }
    }

    pub(crate) fn deferred() -> Self {
        Self { state: State::Deferred, next_rest: FIRST_REST, has_rested: false }
    }

    pub(crate) fn is_resting(&self) -> bool {
        matches!(self.state, State::Deferred | State::Resting { .. })
    }

    /// Says whether its function has ever been called. If not, what made it rest were others' calls.
    pub(crate) fn note_use(&mut self, was_called: bool, now: Instant) {
        match (self.state, was_called) {
            (State::Deferred, true) => self.state = State::Resting { until: now },
            (State::Resting { .. }, false) => self.state = State::Deferred,
            _ => {}
        }
    }

    /// Keeps it in for good. Returns whether that is news, and it has been out before.
    pub(crate) fn pin(&mut self) -> bool {
        std::mem::replace(&mut self.state, State::Pinned) != State::Pinned && self.has_rested
    }

    /// `hits` counts all that it has ever had.
    pub(crate) fn update(&mut self, hits: u64, now: Instant) {
        let counting = State::Counting { since: now, hits_before: hits };
        match self.state {
            State::Counting { hits_before, .. } if hits - hits_before >= HOT_HITS => {
                self.state = State::Resting { until: now + self.next_rest };
                self.next_rest = (2 * self.next_rest).min(LONGEST_REST);
                self.has_rested = true;
            }
            State::Counting { since, .. } if now - since >= COUNTING_PERIOD => {
                self.state = counting
            }
            State::Resting { until } if now >= until => self.state = counting,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cold_function_keeps_its_backstop() {
        let start = Instant::now();
        let mut duty = Duty::new(start);
        for second in 1..100 {
            duty.update(second * (HOT_HITS - 1), start + Duration::from_secs(second));
            assert!(!duty.is_resting());
        }
        assert!(!duty.pin(), "nothing was missed");
    }

    #[test]
    fn a_hot_function_is_rid_of_it_for_ever_longer() {
        let mut now = Instant::now();
        let (mut duty, mut hits) = (Duty::new(now), 0);
        for seconds in [1, 2, 4, 8, 16, 16] {
            hits += HOT_HITS;
            duty.update(hits, now);
            now += Duration::from_secs(seconds);
            duty.update(hits, now - Duration::from_millis(1));
            assert!(duty.is_resting());
            duty.update(hits, now);
            assert!(!duty.is_resting());
        }
    }

    #[test]
    fn a_deferred_backstop_waits_for_a_call_and_not_for_a_time() {
        let now = Instant::now();
        let (mut hit_by_others, later) = (Duty::new(now), now + 2 * LONGEST_REST);
        hit_by_others.update(HOT_HITS, now);
        for mut duty in [Duty::deferred(), hit_by_others] {
            duty.note_use(false, later);
            duty.update(HOT_HITS, later);
            assert!(duty.is_resting());
            duty.note_use(true, later);
            duty.update(HOT_HITS, later);
            assert!(!duty.is_resting());
        }
    }

    #[test]
    fn a_pinned_backstop_stays_however_hot() {
        let now = Instant::now();
        let mut duty = Duty::new(now);
        duty.update(HOT_HITS, now);
        assert!(duty.pin() && !duty.pin());
        duty.update(100 * HOT_HITS, now);
        assert!(!duty.is_resting());
    }
}
