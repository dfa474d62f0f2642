//! Decides which of a process's demands for probes can be afforded.
//!
//! Probes come in *groups*, whose costs are measured apart. A *demand* needs some groups to be in,
//! and several demands may need the same one. Running earns credit, and each hit spends some.
//!
//! - While there is credit, nothing is taken out.
//! - When it runs out, the cheapest demands that fit the budget together stay on, and the rest go off.
//! - When enough has been saved again, it is the turn of the demand that has spent least of late.
//!
//! So a cold demand is never off, hot ones get equal shares of what is left, and whatever one window
//! overspends, the next pause repays.

/// A window spends about the credit that this many seconds of running earn.
const WINDOW: f64 = 1.0;
/// Savings stop here, which bounds the stall when a quiet process turns hot.
const MAX_SAVED: f64 = 2.0;
/// A group's cost is judged by about this many seconds of the time for which it was in.
const RATE_MEMORY: f64 = 1.0;
/// A few hits in a short time say little, so they are spread over at least this long.
const MIN_OBSERVED: f64 = 0.25;
/// Turns go by what was spent over about this many seconds.
const TURN_MEMORY: f64 = 10.0;
/// What stays on may take this much of the budget. The rest is for the windows.
const ROOM: f64 = 0.9;
/// Locks stay on only within this much of it, while any clause waits for its turn.
const ROOM_WITH_LOCKS: f64 = 0.5;
/// A demand that adds less than this much of the budget to another's window comes along.
const NEGLIGIBLE: f64 = 0.1;

/// What one group of probes has cost while it was in, in seconds.
#[derive(Clone, Copy, Default)]
struct Rate {
    spent: f64,
    running: f64,
}

#[derive(Clone, Default)]
struct Demand {
    groups: Vec<usize>,
    is_off: bool,
    /// Seconds, of late.
    spent: f64,
}

/// The credit of one process. The demand with the highest number is that for lock probes.
pub(super) struct Governor {
    share: f64,
    /// Seconds of the process's time that may still be spent.
    credit: f64,
    /// The credit at which the next window opens.
    ceiling: f64,
    rates: Vec<Rate>,
    demands: Vec<Demand>,
    /// Seconds since a demand last went on.
    window_age: f64,
    random: fastrand::Rng,
}

impl Governor {
    /// `random` keeps the windows from falling into step with the program.
    pub(super) fn new(share: f64, random: fastrand::Rng) -> Self {
        // The first window is short, since nothing is known of the process yet.
        let (credit, ceiling) = (share * WINDOW / 2.0, share * WINDOW);
        let (rates, demands) = (Vec::new(), Vec::new());
        Self { share, credit, ceiling, rates, demands, window_age: 0.0, random }
    }

    /// Starts over with so many groups and demands, which need nothing yet. The credit carries over.
    pub(super) fn resize(&mut self, groups: usize, demands: usize) {
        self.rates = vec![Rate::default(); groups];
        self.demands = vec![Demand::default(); demands];
        self.window_age = 0.0;
    }

    pub(super) fn share(&self) -> f64 {
        self.share
    }

    pub(super) fn credit(&self) -> f64 {
        self.credit
    }

    /// Cancels any debt, for probes that have been given up for good.
    pub(super) fn forgive(&mut self) {
        self.credit = self.share * WINDOW / 2.0;
    }

    pub(super) fn is_on(&self, demand: usize) -> bool {
        !self.demands[demand].is_off
    }

    /// Says what a demand needs from now on, and gives it a fresh chance.
    pub(super) fn set_needs(&mut self, demand: usize, groups: Vec<usize>) {
        self.demands[demand] = Demand { groups, ..Demand::default() };
        self.window_age = 0.0;
    }

    /// The group has other probes now, so its cost so far says nothing.
    pub(super) fn forget_rate(&mut self, group: usize) {
        self.rates[group] = Rate::default();
    }

    /// The share of running time that the group takes while it is in, or less if it was in only briefly.
    pub(super) fn rate(&self, group: usize) -> f64 {
        self.rates[group].spent / self.rates[group].running.max(MIN_OBSERVED)
    }

    /// Likewise, however briefly it was in.
    pub(super) fn raw_rate(&self, group: usize) -> f64 {
        self.rates[group].spent / self.rates[group].running.max(f64::MIN_POSITIVE)
    }

    /// For each group, how many of the demands that are on need it.
    pub(super) fn users(&self) -> Vec<u32> {
        let mut users = vec![0; self.rates.len()];
        let on = self.demands.iter().filter(|demand| !demand.is_off);
        on.flat_map(|demand| &demand.groups).for_each(|&group| users[group] += 1);
        users
    }

    /// What the demand would add to the groups that `users` has in.
    fn added_rate(&self, demand: usize, users: &[u32]) -> f64 {
        let new = self.demands[demand].groups.iter().filter(|&&group| users[group] == 0);
        new.map(|&group| self.rate(group)).sum()
    }

    /// How many seconds may pass before anything needs to go on or off.
    pub(super) fn patience(&self) -> f64 {
        let users = self.users();
        let on = (0..users.len()).filter(|&group| users[group] > 0);
        let net = self.share - on.map(|group| self.raw_rate(group)).sum::<f64>();
        let until_change = match net > 0.0 {
            true if self.demands.iter().any(|own| own.is_off) => (self.ceiling - self.credit) / net,
            true => f64::INFINITY,
            false => self.credit / -net,
        };
        // A young window has not shown its rate yet.
        until_change.max(0.0).min(self.window_age)
    }

    /// Books `running` seconds, in which each group cost `spent`, and other hits cost `unexplained`.
    /// Returns the demands that have gone off.
    pub(super) fn account(&mut self, running: f64, spent: &[f64], unexplained: f64) -> Vec<usize> {
        let users = self.users();
        let earned = running * self.share - spent.iter().sum::<f64>() - unexplained;
        self.credit = (self.credit + earned).min(self.share * MAX_SAVED);
        self.window_age += running;
        let kept = (-running / RATE_MEMORY).exp();
        for ((rate, &spent), &users) in self.rates.iter_mut().zip(spent).zip(&users) {
            // Hits on a group that is off are the last of its window.
            let (kept, running) = if users > 0 { (kept, running) } else { (1.0, 0.0) };
            *rate =
                Rate { spent: rate.spent * kept + spent, running: rate.running * kept + running };
        }
        let kept = (-running / TURN_MEMORY).exp();
        for demand in &mut self.demands {
            let own = demand.groups.iter().filter(|_| !demand.is_off).map(|&group| spent[group]);
            demand.spent = demand.spent * kept + own.sum::<f64>();
        }
        if self.credit < 0.0 {
            return self.shed();
        }
        if self.credit >= self.ceiling {
            self.open_window();
        }
        Vec::new()
    }

    fn shed(&mut self) -> Vec<usize> {
        let Some(locks) = self.demands.len().checked_sub(1) else { return Vec::new() };
        let mut users = vec![0; self.rates.len()];
        let mut clauses: Vec<usize> = (0..locks).filter(|&demand| self.is_on(demand)).collect();
        clauses.sort_by(|&a, &b| self.added_rate(a, &users).total_cmp(&self.added_rate(b, &users)));
        let (mut total, mut shed) = (0.0, Vec::new());
        for demand in clauses.into_iter().chain(self.is_on(locks).then_some(locks)) {
            let yields = demand == locks && self.demands.iter().any(|own| own.is_off);
            let room = if yields { ROOM_WITH_LOCKS } else { ROOM };
            let added = self.added_rate(demand, &users);
            if added == 0.0 || total + added <= room * self.share {
                total += added;
                self.demands[demand].groups.iter().for_each(|&group| users[group] += 1);
            } else {
                self.demands[demand].is_off = true;
                shed.push(demand);
            }
        }
        if !shed.is_empty() {
            self.ceiling = self.share * WINDOW * (0.5 + self.random.f64());
        }
        shed
    }

    fn open_window(&mut self) {
        let locks = self.demands.len().saturating_sub(1);
        let Some(next) = self.least_served(self.demands.len()) else { return };
        self.demands[next].is_off = false;
        // A hot clause gets predictions only in a window that has the locks too.
        if next == locks
            && let Some(clause) = self.least_served(locks)
        {
            self.demands[clause].is_off = false;
        }
        let users = self.users();
        for demand in 0..self.demands.len() {
            self.demands[demand].is_off &=
                self.added_rate(demand, &users) > NEGLIGIBLE * self.share;
        }
        // What is on now has the savings to itself, unless it turns out not to need them.
        (self.ceiling, self.window_age) = (self.share * MAX_SAVED, 0.0);
    }

    /// Of the demands below `end` that are off.
    fn least_served(&self, end: usize) -> Option<usize> {
        let off = (0..end).filter(|&demand| !self.is_on(demand));
        off.min_by(|&a, &b| self.demands[a].spent.total_cmp(&self.demands[b].spent))
    }
}
