//! Adds up where a watch's budget went: each clause's coverage and cost, and each function's cost.

use std::collections::BTreeMap;

use serde::Serialize;

use super::MEMORY;
use crate::trace::Sight;

/// The summary names at most this many functions.
const MAX_DEAREST: usize = 5;
/// Less than this share of running time is not worth naming.
const NEGLIGIBLE: f64 = 1e-4;

/// What watching one clause sees and costs. Each share is from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct ClauseSpending {
    /// The share of time for which any target that began would have been noticed.
    pub coverage: f64,
    /// The share of time for which at least its cold call sites were watched.
    pub cold_coverage: f64,
    /// The share of running time that its probes took. Clauses that share a function share its cost.
    pub cost: f64,
}

/// What the probes on one function cost.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct FunctionSpending {
    /// Its name, or `(locks)` for the probes on synchronisation.
    pub function: String,
    /// The share of running time that they took.
    pub cost: f64,
}

/// Where a watch's budget went.
#[derive(Clone, Debug, Default)]
pub struct Spending {
    /// By name, the clauses that some process has had probes for.
    pub clauses: BTreeMap<String, ClauseSpending>,
    /// Dearest first.
    pub dearest: Vec<FunctionSpending>,
}

/// In seconds.
#[derive(Clone, Copy, Default)]
struct ClauseTimes {
    elapsed: f64,
    whole: f64,
    in_part: f64,
    spent: f64,
}

/// Running totals, from which [`Spending`] is worked out.
#[derive(Clone, Default)]
pub struct Ledger {
    running: f64,
    /// By the clause's index in the contracts.
    clauses: Vec<ClauseTimes>,
    functions: BTreeMap<String, f64>,
}

impl Ledger {
    /// What [`FunctionSpending::function`] is for the probes on synchronisation.
    pub const LOCKS: &str = "(locks)";

    /// Begins a stretch in which a process ran for so many seconds.
    pub fn add_running(&mut self, running: f64) {
        self.running += running;
    }

    /// Lets all that is booked so far fade, as so many seconds pass.
    pub fn fade(&mut self, elapsed: f64) {
        let kept = (-elapsed / MEMORY).exp();
        let times = self
            .clauses
            .iter_mut()
            .flat_map(|own| [&mut own.elapsed, &mut own.whole, &mut own.in_part, &mut own.spent]);
        let all = times.chain(self.functions.values_mut()).chain([&mut self.running]);
        all.for_each(|seconds| *seconds *= kept);
    }

    /// Of `elapsed` seconds, the clause had this `sight` for `watched`, and its probes took `spent`.
    pub fn add_clause(
        &mut self,
        clause: usize,
        elapsed: f64,
        sight: Sight,
        watched: f64,
        spent: f64,
    ) {
        if self.clauses.len() <= clause {
            self.clauses.resize(clause + 1, ClauseTimes::default());
        }
        let own = &mut self.clauses[clause];
        own.elapsed += elapsed;
        own.whole += if sight == Sight::Whole { watched } else { 0.0 };
        own.in_part += if sight == Sight::Nothing { 0.0 } else { watched };
        own.spent += spent;
    }

    /// The function's probes took so many seconds.
    pub fn add_function(&mut self, name: &str, spent: f64) {
        match self.functions.get_mut(name) {
            Some(total) => *total += spent,
            None if spent > 0.0 => drop(self.functions.insert(name.to_owned(), spent)),
            None => {}
        }
    }

    /// What the totals amount to. `names` are those of the contracts' clauses, in order.
    pub fn spending<'a>(&self, names: impl Iterator<Item = &'a str>) -> Spending {
        let share = |part: f64, whole: f64| if whole > 0.0 { (part / whole).min(1.0) } else { 0.0 };
        let clauses = names.zip(&self.clauses).filter(|(_, times)| times.elapsed > 0.0);
        let clauses = clauses.map(|(name, times)| {
            let spending = ClauseSpending {
                coverage: share(times.whole, times.elapsed),
                cold_coverage: share(times.in_part, times.elapsed),
                cost: share(times.spent, self.running),
            };
            (name.to_owned(), spending)
        });
        let functions = self.functions.iter().map(|(function, &spent)| FunctionSpending {
            function: function.clone(),
            cost: share(spent, self.running),
        });
        let mut dearest: Vec<_> = functions.filter(|own| own.cost >= NEGLIGIBLE).collect();
        dearest.sort_by(|a, b| b.cost.total_cmp(&a.cost));
        dearest.truncate(MAX_DEAREST);
        Spending { clauses: clauses.collect(), dearest }
    }
}
