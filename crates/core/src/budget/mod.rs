//! Keeps the share of a process's running time that goes to probes within a budget.
//!
//! | Module | Part |
//! |---|---|
//! | `governor` | Decides what can be afforded: what stays on, and whose turn it is for a window. |
//! | `allocation` | Says what there is to afford: each clause whole, its cold callers, or its first calls. |
//! | [`between`] | Tells whether a call at an unwatched site can have come between two watched ones. |
//! | `spending` | Adds up each clause's coverage and cost, for reports. |

mod allocation;
pub mod between;
mod governor;
mod spending;

use std::{fmt, str::FromStr};

use serde::Serialize;

pub use self::{
    allocation::{Allocation, ClauseNeeds, Costs, Selection},
    spending::{ClauseSpending, FunctionSpending, Ledger, Spending},
};

/// What watching costs, and how much it sees. Each share is from 0 to 1.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Probing {
    /// How many probes are in.
    pub probes: usize,
    /// The share of the process's running time that went to probes.
    pub overhead: f64,
    /// The share of time for which every clause was watched.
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

/// Exported shares forget the past over about this many seconds.
const MEMORY: f64 = 60.0;

/// What happened over some stretch of time, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// By the clock.
    pub elapsed: f64,
    /// The elapsed time less any waiting for a CPU, or the CPU time if that is more.
    pub running: f64,
    /// On contract probes, and on lock probes.
    pub spent: [f64; 2],
    /// With every clause watched, and with lock probes on.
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

#[cfg(test)]
mod tests;
