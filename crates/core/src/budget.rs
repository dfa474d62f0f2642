//! Keeps the share of a process's running time that goes to probes within a budget.
//!
//! Running earns credit, and each hit spends some. Probes come off when it runs out and go back
//! on once enough is saved, so whatever one window overspends, the next pause repays.

use std::{fmt, str::FromStr};

use serde::Serialize;

/// The groups of probes that go on and off together, as bits.
pub mod tier {
    /// The probes on the contracts' functions.
    pub const CALLS: u8 = 1;
    /// The probes on synchronisation, which only prediction needs.
    pub const LOCKS: u8 = 2;
    /// Both.
    pub const ALL: u8 = CALLS | LOCKS;
}

/// What watching costs, and how much it sees. Each share is from 0 to 1.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Probing {
    /// How many probes are in.
    pub probes: usize,
    /// The share of the process's running time that went to probes.
    pub overhead: f64,
    /// The share of time for which contract probes were on.
    pub coverage: f64,
    /// The share of time for which lock probes were on too, so that violations could be predicted.
    pub prediction_coverage: f64,
}

/// A share of running time, or no limit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Budget(Option<f64>);

impl Budget {
    /// No limit.
    pub const OFF: Self = Self(None);
    /// Two per cent.
    pub const DEFAULT: Self = Self(Some(0.02));

    /// From 0 to 1; `None` if there is no limit.
    pub fn share(self) -> Option<f64> {
        self.0
    }
}

impl FromStr for Budget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let percent =
            text.trim().strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        match percent {
            _ if text.trim().eq_ignore_ascii_case("off") => Ok(Self::OFF),
            Some(percent @ 0.01..=100.0) => Ok(Self(Some(percent / 100.0))),
            _ => Err(format!(
                "`{text}` is not a budget; give a share from 0.01% to 100%, such as `2%`, or `off`"
            )),
        }
    }
}

impl fmt::Display for Budget {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(share) => write!(out, "{}%", (share * 1e6).round() / 1e4),
            None => out.write_str("off"),
        }
    }
}

/// A window spends about the credit that this many seconds of running earn.
const WINDOW: f64 = 1.0;
/// Savings stop here, which bounds the stall when a quiet process turns hot.
const MAX_SAVED: f64 = 2.0;
/// After this long with everything on, the watch counts as unbroken again.
const SETTLED: f64 = 30.0;
/// Exported shares forget the past over about this many seconds.
const MEMORY: f64 = 60.0;

const UNBROKEN: &str = "all probes fit the budget, and stay on";
const LOCK_WINDOWS: &str = "lock probes do not fit the budget, and are on in windows";
const CALL_WINDOWS: &str = "contract probes do not fit the budget, and are on in windows";

/// What happened over some stretch of time, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// By the clock.
    pub elapsed: f64,
    /// The elapsed time, or the CPU time if several threads ran at once.
    pub running: f64,
    /// On contract probes, and on lock probes.
    pub spent: [f64; 2],
    /// With contract probes on, and with lock probes on.
    pub covered: [f64; 2],
}

impl Usage {
    /// Adds a later stretch.
    pub fn add(&mut self, other: &Self) {
        self.fade_and_add(1.0, other);
    }

    fn fade_and_add(&mut self, kept: f64, other: &Self) {
        let mix = |own: f64, new: f64| own * kept + new;
        *self = Self {
            elapsed: mix(self.elapsed, other.elapsed),
            running: mix(self.running, other.running),
            spent: [0, 1].map(|tier| mix(self.spent[tier], other.spent[tier])),
            covered: [0, 1].map(|tier| mix(self.covered[tier], other.covered[tier])),
        };
    }

    /// Adds a later stretch, and lets the earlier ones fade.
    pub fn add_recent(&mut self, other: &Self) {
        self.fade_and_add((-other.elapsed / MEMORY).exp(), other);
    }

    /// What this amounts to, with `probes` in.
    pub fn shares(&self, probes: usize) -> Probing {
        let share = |part: f64, whole: f64| if whole > 0.0 { (part / whole).min(1.0) } else { 0.0 };
        Probing {
            probes,
            overhead: share(self.spent[0] + self.spent[1], self.running),
            coverage: share(self.covered[0], self.elapsed),
            prediction_coverage: share(self.covered[1], self.elapsed),
        }
    }
}

/// Decides which tiers of one process's probes should be on.
pub struct Governor {
    share: f64,
    /// Seconds of the process's time that may still be spent.
    credit: f64,
    /// The tiers that the plan has.
    available: u8,
    tiers: u8,
    /// Fewer tiers go on below `floor`, and more at `ceiling`.
    floor: f64,
    ceiling: f64,
    /// Since the tiers last changed.
    stretch: Usage,
    calls_fit: bool,
    next_window_has_locks: bool,
    /// A sentence that says how much is being watched.
    pub regime: &'static str,
    random: fastrand::Rng,
}

impl Governor {
    /// `random` keeps the windows from falling into step with the program.
    pub fn new(share: f64, random: fastrand::Rng) -> Self {
        Self {
            share,
            // The first window is short, since nothing is known of the process yet.
            credit: share * WINDOW / 2.0,
            available: tier::ALL,
            tiers: tier::ALL,
            floor: 0.0,
            ceiling: f64::INFINITY,
            stretch: Usage::default(),
            calls_fit: true,
            next_window_has_locks: false,
            regime: UNBROKEN,
            random,
        }
    }

    /// Seconds of the process's time that may still be spent.
    pub fn credit(&self) -> f64 {
        self.credit
    }

    /// The tiers that should be on now.
    pub fn tiers(&self) -> u8 {
        self.tiers & self.available
    }

    /// Says which tiers the process has probes for.
    pub fn offer(&mut self, available: u8) {
        self.available = available;
    }

    /// Starts again without lock probes, and without what they have cost.
    pub fn give_up_locks(&mut self) {
        *self = Self { available: tier::CALLS, ..Self::new(self.share, self.random.fork()) };
    }

    /// How many seconds may pass before the tiers may need to change.
    pub fn patience(&self) -> f64 {
        if self.tiers == 0 {
            return (self.ceiling - self.credit) / self.share;
        }
        let rate = (self.stretch.spent[0] + self.stretch.spent[1]) / self.stretch.elapsed.max(1e-9);
        // A young window has not shown its rate yet.
        ((self.credit - self.floor) / (rate - self.share).max(1e-9)).min(self.stretch.elapsed)
    }

    /// Books a stretch of time, and changes the tiers if the credit says so.
    pub fn account(&mut self, usage: &Usage) {
        let on_locks = if self.available == tier::ALL { usage.spent[1] } else { 0.0 };
        let earned = usage.running * self.share - usage.spent[0] - on_locks;
        self.credit = (self.credit + earned).min(self.share * MAX_SAVED);
        self.stretch.add(usage);
        let has_locks = self.tiers() == tier::ALL;
        if self.tiers != 0 && self.credit < self.floor {
            self.calls_fit &=
                has_locks && self.stretch.spent[0] < self.stretch.running * self.share;
            self.regime = if self.calls_fit { LOCK_WINDOWS } else { CALL_WINDOWS };
            // Contract probes get a little room to show that they fit on their own.
            let (tiers, floor) = if self.calls_fit {
                (tier::CALLS, self.credit - self.share * WINDOW / 4.0)
            } else {
                (0, 0.0)
            };
            let jitter = 0.5 + self.random.f64();
            self.switch(tiers, floor, self.share * WINDOW * jitter);
        } else if self.credit >= self.ceiling && self.tiers == 0 {
            // Hot locks would cut every window short, so every other one is for calls alone.
            self.next_window_has_locks = !self.next_window_has_locks;
            match self.next_window_has_locks {
                true => self.switch(tier::ALL, 0.0, f64::INFINITY),
                false => self.switch(tier::CALLS, 0.0, self.share * MAX_SAVED),
            }
        } else if self.credit >= self.ceiling {
            self.calls_fit = true;
            self.switch(tier::ALL, 0.0, f64::INFINITY);
        } else if self.tiers == tier::ALL && self.stretch.elapsed > SETTLED {
            (self.calls_fit, self.regime) = (true, UNBROKEN);
        }
    }

    fn switch(&mut self, tiers: u8, floor: f64, ceiling: f64) {
        (self.tiers, self.floor, self.ceiling, self.stretch) =
            (tiers, floor, ceiling, Usage::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten minutes of a target whose tiers would take these shares of its time. Probes stay in for
    /// 5 ms after they are turned off.
    fn simulate(loads: impl Fn(f64) -> [f64; 2]) -> (Probing, Vec<&'static str>, Vec<f64>) {
        let mut governor = Governor::new(0.02, fastrand::Rng::with_seed(7));
        let (mut total, mut regimes, mut openings) = (Usage::default(), vec![UNBROKEN], Vec::new());
        let mut before = governor.tiers();
        while total.elapsed < 600.0 {
            let (tiers, load) = (governor.tiers(), loads(total.elapsed));
            let elapsed = governor.patience().clamp(0.001, 0.1);
            let on = |tiers: u8| {
                [tier::CALLS, tier::LOCKS].map(|tier| f64::from(u8::from(tiers & tier != 0)))
            };
            let (covered, lingering) = (on(tiers).map(|on| on * elapsed), on(before & !tiers));
            let usage = Usage {
                elapsed,
                running: elapsed,
                covered,
                spent: [0, 1].map(|tier| load[tier] * (covered[tier] + lingering[tier] * 0.005)),
            };
            openings.extend((tiers > before).then_some(total.elapsed));
            before = tiers;
            governor.account(&usage);
            total.add(&usage);
            regimes.push(governor.regime);
        }
        regimes.dedup();
        (total.shares(0), regimes, openings)
    }

    #[test]
    fn probes_that_fit_stay_on() {
        let (shares, regimes, _) = simulate(|_| [0.005, 0.01]);
        assert_eq!(
            (shares.coverage, shares.prediction_coverage, regimes),
            (1.0, 1.0, vec![UNBROKEN])
        );
    }

    #[test]
    fn contract_probes_are_paid_for_first() {
        let (shares, regimes, _) = simulate(|_| [0.005, 0.9]);
        assert_eq!((shares.coverage, regimes), (1.0, vec![UNBROKEN, LOCK_WINDOWS]));
        assert!(shares.prediction_coverage > 0.005 && shares.overhead < 0.0202, "{shares:?}");
    }

    #[test]
    fn hot_calls_get_jittered_windows() {
        let (shares, regimes, openings) = simulate(|_| [0.9, 0.05]);
        assert_eq!(regimes, [UNBROKEN, CALL_WINDOWS]);
        assert!(
            shares.coverage > 0.01
                && shares.prediction_coverage > 0.005
                && shares.overhead < 0.0202,
            "{shares:?}"
        );
        let pauses: Vec<f64> = openings.windows(2).map(|pair| pair[1] - pair[0]).collect();
        assert!(pauses.iter().any(|&pause| pause < 1.0) && pauses.iter().any(|&pause| pause > 1.5));
    }

    #[test]
    fn a_surge_is_shed_and_the_watch_recovers() {
        let (shares, regimes, _) =
            simulate(|time| if (100.0..200.0).contains(&time) { [0.9, 0.0] } else { [0.001, 0.0] });
        assert_eq!((regimes.contains(&CALL_WINDOWS), regimes.last()), (true, Some(&UNBROKEN)));
        assert!(regimes.len() <= 4 && shares.overhead < 0.005, "{regimes:?} {shares:?}");
    }

    #[test]
    fn budgets_read_back_as_written() {
        for text in ["2%", "0.5%", "7%", "off"] {
            assert_eq!(text.parse::<Budget>().unwrap().to_string(), text);
        }
        assert!(
            ["2", "0%", "101%", "-1%", "NaN%", ""]
                .iter()
                .all(|text| text.parse::<Budget>().is_err())
        );
    }
}
