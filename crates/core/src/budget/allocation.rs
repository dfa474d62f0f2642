//! Spends one process's budget clause by clause.
//!
//! Each clause makes two demands of the [`Governor`]:
//!
//! - To be watched whole. A clause whose first call has not been seen cannot match, so if its other
//!   functions cost anything it falls *dormant*, and needs only those that a target starts with.
//! - If that does not fit, to be watched at its cold call sites. Its hot functions then have probes
//!   at their callers, all but the few that make them hot.

use super::governor::Governor;
use crate::trace::Sight;

/// After this long with nothing taken out, the watch counts as unbroken again.
const SETTLED: f64 = 30.0;
/// A target that began longer ago than this no longer keeps its clause awake.
const WAKEFUL: f64 = 60.0;
/// A clause falls dormant if that saves this much of the budget.
const WORTH_SAVING: f64 = 0.02;
/// A function is split by its callers if it takes this much of the budget, which is also what the
/// callers that stay probed may take.
const COLD: f64 = 0.1;

const UNBROKEN: &str = "all probes fit the budget, and stay on";
const LOCK_WINDOWS: &str = "lock probes do not fit the budget, and are on in windows";
const CALL_WINDOWS: &str =
    "contract probes do not fit the budget, and those of hot clauses are on in windows";

/// The functions that one clause needs probes on, by their numbers in the process.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClauseNeeds {
    /// The clause's index in the contracts.
    pub clause: usize,
    /// All of them, those that describe its objects and tasks too.
    pub functions: Vec<usize>,
    /// Until one of these is called, it has nothing to check.
    pub openers: Vec<usize>,
    /// Those of which it can do without some calls.
    pub divisible: Vec<usize>,
}

/// The seconds of the program's time that probes took, over some stretch.
#[derive(Clone, Debug, Default)]
pub struct Costs {
    /// For each function, its own probes.
    pub whole: Vec<f64>,
    /// For each function, the probes at its cold callers.
    pub cold_sites: Vec<f64>,
    /// For each function, whether it was called.
    pub was_called: Vec<bool>,
    /// The probes on synchronisation.
    pub locks: f64,
    /// Hits that left no record, and copies of stacks that belong to no function.
    pub unexplained: f64,
}

impl Costs {
    /// Nothing yet, for so many functions.
    pub fn new(functions: usize) -> Self {
        let zeros = vec![0.0; functions];
        let was_called = vec![false; functions];
        Self { whole: zeros.clone(), cold_sites: zeros, was_called, ..Self::default() }
    }
}

/// What should be probed now.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// One for each function.
    pub functions: Vec<Sight>,
    /// Whether synchronisation is.
    pub locks: bool,
}

struct Clause {
    needs: ClauseNeeds,
    is_dormant: bool,
    /// By [`Allocation::clock`].
    opened_at: Option<f64>,
    /// It has a demand for its cold sites.
    is_split: bool,
}

/// Decides which of one process's probes should be in.
pub struct Allocation {
    governor: Governor,
    clauses: Vec<Clause>,
    /// The functions that only synchronise.
    with_locks: Option<Vec<usize>>,
    /// For each function, whether its hot callers are known.
    is_split: Vec<bool>,
    /// Functions whose callers should be sorted into hot and cold, for the first time or again.
    to_split: Vec<usize>,
    /// Probes come out too slowly for anything finer than all or nothing.
    is_coarse: bool,
    /// Seconds of running.
    clock: f64,
    /// When a clause last went off, and when the locks did.
    shed_at: [Option<f64>; 2],
}

impl Allocation {
    /// `share` is the budget. `random` keeps the windows from falling into step with the program.
    pub fn new(share: f64, random: fastrand::Rng) -> Self {
        Self {
            governor: Governor::new(share, random),
            clauses: Vec::new(),
            with_locks: None,
            is_split: Vec::new(),
            to_split: Vec::new(),
            is_coarse: false,
            clock: 0.0,
            shed_at: [None; 2],
        }
    }

    /// Starts over for a process with so many `functions`, with everything on. `with_locks` has those
    /// that go on and off with the lock probes, and is `None` if there are no lock probes.
    pub fn offer(
        &mut self,
        functions: usize,
        clauses: &[ClauseNeeds],
        with_locks: Option<Vec<usize>>,
        is_coarse: bool,
    ) {
        self.governor.resize(2 * functions + 1, 2 * clauses.len() + 1);
        let clause = |needs: &ClauseNeeds| Clause {
            needs: needs.clone(),
            is_dormant: false,
            opened_at: None,
            is_split: false,
        };
        self.clauses = clauses.iter().map(clause).collect();
        (self.is_split, self.to_split) = (vec![false; functions], Vec::new());
        for (index, needs) in clauses.iter().enumerate() {
            self.governor.set_needs(index, needs.functions.clone());
        }
        let locks = with_locks.iter().flatten().copied().chain([2 * functions]);
        self.governor.set_needs(self.lock_demand(), locks.collect());
        (self.with_locks, self.is_coarse) = (with_locks, is_coarse);
    }

    fn lock_demand(&self) -> usize {
        2 * self.clauses.len()
    }

    fn cold_demand(&self, clause: usize) -> usize {
        self.clauses.len() + clause
    }

    fn cold_group(&self, function: usize) -> usize {
        self.is_split.len() + function
    }

    /// Seconds of the process's time that may still be spent.
    pub fn credit(&self) -> f64 {
        self.governor.credit()
    }

    /// Goes on without lock probes, and without what they have cost.
    pub fn give_up_locks(&mut self) {
        self.with_locks = None;
        self.governor.set_needs(self.lock_demand(), Vec::new());
        self.governor.forgive();
    }

    /// How many seconds may pass before the selection may need to change.
    pub fn patience(&self) -> f64 {
        self.governor.patience()
    }

    /// A sentence that says how much is being watched.
    pub fn regime(&self) -> &'static str {
        let [calls, locks] = self.shed_at.map(|at| at.is_some_and(|at| self.clock - at < SETTLED));
        match () {
            () if calls || !self.are_all_clauses_on() => CALL_WINDOWS,
            () if locks || !self.governor.is_on(self.lock_demand()) => LOCK_WINDOWS,
            () => UNBROKEN,
        }
    }

    /// Whether every clause has all the probes that it needs now.
    pub fn are_all_clauses_on(&self) -> bool {
        (0..self.clauses.len()).all(|clause| self.governor.is_on(clause))
    }

    /// Whether the clause at this place in the offer needs only its first calls for now.
    pub fn is_dormant(&self, clause: usize) -> bool {
        self.clauses.get(clause).is_some_and(|own| own.is_dormant)
    }

    /// What should be probed now.
    pub fn selection(&self) -> Selection {
        let users = self.governor.users();
        let sight = |function: usize| match (users[function], users[self.cold_group(function)]) {
            (0, 0) => Sight::Nothing,
            (0, _) => Sight::ColdSites,
            _ => Sight::Whole,
        };
        Selection {
            functions: (0..self.is_split.len()).map(sight).collect(),
            locks: self.with_locks.is_some() && self.governor.is_on(self.lock_demand()),
        }
    }

    /// Books `running` seconds, and changes the selection if the credit says so.
    pub fn account(&mut self, running: f64, costs: &Costs) {
        self.clock += running;
        let locks = if self.with_locks.is_some() { costs.locks } else { 0.0 };
        let spent = [&costs.whole[..], &costs.cold_sites, &[locks]].concat();
        let mut shed = self.governor.account(running, &spent, costs.unexplained);
        if !self.is_coarse {
            (0..self.clauses.len()).for_each(|clause| self.tend_dormancy(clause, costs));
            shed.retain(|&demand| !self.governor.is_on(demand));
        }
        for demand in shed {
            let is_locks = demand == self.lock_demand();
            self.shed_at[usize::from(is_locks)] = Some(self.clock);
            if !is_locks && !self.is_coarse {
                self.ask_for_splits(demand % self.clauses.len());
            }
        }
    }

    fn tend_dormancy(&mut self, index: usize, costs: &Costs) {
        let (cold_demand, share) = (self.cold_demand(index), self.governor.share());
        let clause = &mut self.clauses[index];
        let ClauseNeeds { functions, openers, .. } = &clause.needs;
        if openers.iter().any(|&function| costs.was_called[function]) {
            clause.opened_at = Some(self.clock);
            if std::mem::take(&mut clause.is_dormant) {
                self.governor.set_needs(index, functions.clone());
            }
        } else if !clause.is_dormant && clause.opened_at.is_none_or(|at| self.clock - at > WAKEFUL)
        {
            let others = functions.iter().filter(|function| !openers.contains(function));
            if others.map(|&other| self.governor.rate(other)).sum::<f64>() > WORTH_SAVING * share {
                (clause.is_dormant, clause.is_split) = (true, false);
                self.governor.set_needs(index, openers.clone());
                self.governor.set_needs(cold_demand, Vec::new());
            }
        }
    }

    fn is_hot(&self, group: usize) -> bool {
        self.governor.rate(group) > COLD * self.governor.share()
    }

    /// One of the clause's demands has gone off.
    fn ask_for_splits(&mut self, clause: usize) {
        if self.clauses[clause].is_dormant {
            return;
        }
        for &function in &self.clauses[clause].needs.divisible {
            let group = if self.is_split[function] { self.cold_group(function) } else { function };
            if self.is_hot(group) && !self.to_split.contains(&function) {
                self.to_split.push(function);
            }
        }
        if !self.clauses[clause].is_split {
            self.demand_cold_sites(clause);
        }
    }

    /// The functions whose hot callers should be looked for now. Answer each with [`split`](Self::split).
    pub fn take_split_requests(&mut self) -> Vec<usize> {
        std::mem::take(&mut self.to_split)
    }

    /// The share of the function's latest calls that its cold callers may make together.
    pub fn cold_share_of(&self, function: usize) -> f64 {
        let rate = [function, self.cold_group(function)].map(|group| self.governor.raw_rate(group));
        COLD * self.governor.share() / rate[0].max(rate[1]).max(f64::MIN_POSITIVE)
    }

    /// The function has a new set of cold callers, at least one, with probes to be had.
    pub fn split(&mut self, function: usize) {
        self.is_split[function] = true;
        self.governor.forget_rate(self.cold_group(function));
        for clause in 0..self.clauses.len() {
            let Clause { needs, is_dormant, is_split, .. } = &self.clauses[clause];
            let is_wanting = *is_split || !self.governor.is_on(clause);
            if is_wanting && !is_dormant && needs.divisible.contains(&function) {
                self.demand_cold_sites(clause);
            }
        }
    }

    /// Does nothing while a hot function of the clause can only be watched whole.
    fn demand_cold_sites(&mut self, clause: usize) {
        let needs = &self.clauses[clause].needs;
        let is_split =
            |function: &usize| self.is_split[*function] && needs.divisible.contains(function);
        let (split, whole): (Vec<usize>, Vec<usize>) =
            needs.functions.iter().copied().partition(is_split);
        let whole_rate: f64 = whole.iter().map(|&function| self.governor.rate(function)).sum();
        if split.is_empty() || whole_rate > self.governor.share() / 2.0 {
            return;
        }
        let groups = split.into_iter().map(|function| self.cold_group(function)).chain(whole);
        self.governor.set_needs(self.cold_demand(clause), groups.collect());
        self.clauses[clause].is_split = true;
    }
}
