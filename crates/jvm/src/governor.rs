//! Decides which groups of clauses are recorded, so that the cost stays within the budget.
//!
//! The budget is credit that running time earns and records spend. The groups that together cost
//! under half of it stay on. The others take turns beside them, each for as long as the credit lasts.

/// The credit that can be saved up, and that a turn waits for, in seconds' worth of the budget.
const MAX_SAVINGS: f64 = 1.0;
const TURN_SAVINGS: f64 = 0.3;
/// A turn that the credit does not end is ended after this long, if another group is waiting.
const MAX_TURN_SECONDS: f64 = 1.0;
/// A group's cost is known once it has been on for this long, or has used up a turn.
const MEMORY_SECONDS: f64 = 2.0;

/// Seconds of cost, for each bit of a mask of groups.
pub(crate) type Costs = [f64; 32];

pub(crate) fn bits(groups: u32) -> impl Iterator<Item = usize> + Clone {
    (0..32).filter(move |bit| groups >> bit & 1 == 1)
}

pub(crate) struct Governor {
    share: Option<f64>,
    all: u32,
    /// In seconds. It goes below zero when a window runs over.
    credit: f64,
    /// What each group has cost lately, and for how much running time it was on.
    spent: Costs,
    on_for: Costs,
    turn_seconds: f64,
    last_turn: usize,
}

impl Governor {
    /// With no `share` all groups are always on.
    pub(crate) fn new(share: Option<f64>, all: u32) -> Self {
        let credit = share.unwrap_or(0.0) * TURN_SAVINGS;
        Self {
            share,
            all,
            credit,
            spent: [0.0; 32],
            on_for: [0.0; 32],
            turn_seconds: 0.0,
            last_turn: 0,
        }
    }

    /// The process ran for so many seconds, of which `groups` were on for `on_for`, and cost this.
    pub(crate) fn account(&mut self, running: f64, groups: u32, on_for: f64, costs: &Costs) {
        let share = self.share.unwrap_or(0.0);
        self.credit =
            (self.credit + share * running - costs.iter().sum::<f64>()).min(share * MAX_SAVINGS);
        self.turn_seconds += running;
        for bit in bits(groups) {
            // A short turn must be able to show that a group has become cheap, or dear.
            let kept = (-on_for / MEMORY_SECONDS
                - costs[bit] / (share * MEMORY_SECONDS + f64::EPSILON))
                .exp();
            self.spent[bit] = self.spent[bit] * kept + costs[bit];
            self.on_for[bit] = self.on_for[bit] * kept + on_for;
        }
    }

    /// The seconds that may be spent now. `None` if there is no limit.
    pub(crate) fn credit(&self) -> Option<f64> {
        self.share.map(|_| self.credit.max(0.0))
    }

    fn rate(&self, bit: usize) -> f64 {
        self.spent[bit] / self.on_for[bit].max(f64::EPSILON)
    }

    /// The cheapest groups that together cost at most this share.
    fn within(&self, share: f64) -> u32 {
        let mut ranked: Vec<usize> = bits(self.all).collect();
        ranked.sort_by(|&one, &other| self.rate(one).total_cmp(&self.rate(other)));
        let mut sum = 0.0;
        let fits = |&bit: &usize| {
            sum += self.rate(bit);
            sum <= share
        };
        ranked.into_iter().take_while(fits).fold(0, |groups, bit| groups | 1 << bit)
    }

    /// The groups that should be on, given those that are. Each change is a gap, so it makes few.
    pub(crate) fn choose(&mut self, on: u32) -> u32 {
        let Some(share) = self.share else { return self.all };
        let cheap = self.within(share / 2.0);
        let is_turn = on & !cheap != 0;
        let is_waited_for = self.all & !on != 0 && self.turn_seconds > MAX_TURN_SECONDS;
        if self.credit < -share * MAX_SAVINGS {
            return 0;
        }
        if self.credit > 0.0 && (on == self.all || is_turn && !is_waited_for) {
            return on;
        }
        if self.credit < share * TURN_SAVINGS {
            return cheap;
        }
        self.turn_seconds = 0.0;
        let dear = bits(self.all & !cheap);
        match dear.clone().find(|&bit| bit > self.last_turn).or(dear.clone().next()) {
            Some(bit) if self.within(share) != self.all => {
                self.last_turn = bit;
                cheap | 1 << bit
            }
            _ => self.all,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The overall cost, and each group's coverage, for groups that cost these shares while on.
    fn simulate(rates: impl Fn(f64) -> [f64; 3]) -> (f64, [f64; 3]) {
        const TICK: f64 = 0.002;
        const TICKS: u32 = 60_000;
        let (mut governor, mut on) = (Governor::new(Some(0.02), 0b111), 0b111);
        let (mut cost, mut coverage) = (0.0, [0.0; 3]);
        for tick in 0..TICKS {
            let mut costs = [0.0; 32];
            for bit in bits(on) {
                costs[bit] = rates(f64::from(tick) * TICK)[bit] * TICK;
                cost += costs[bit] / TICK / f64::from(TICKS);
                coverage[bit] += 1.0 / f64::from(TICKS);
            }
            governor.account(TICK, on, TICK, &costs);
            on = governor.choose(on);
        }
        (cost, coverage)
    }

    #[test]
    fn a_cheap_group_stays_on_while_dear_ones_take_turns_within_the_budget() {
        let (cost, [cheap, warm, hot]) = simulate(|_| [0.002, 0.1, 0.9]);
        assert!((0.018..0.0205).contains(&cost), "{cost}");
        assert!(cheap > 0.99 && warm > 0.07 && hot > 0.008, "{cheap} {warm} {hot}");
    }

    #[test]
    fn all_groups_stay_on_if_they_fit_and_come_back_once_they_do() {
        assert!(simulate(|_| [0.005; 3]).1.iter().all(|&coverage| coverage > 0.999));
        let (_, coverage) = simulate(|time| [0.001, 0.001, if time < 10.0 { 0.9 } else { 0.001 }]);
        assert!(coverage[2] > 0.85, "{coverage:?}");
    }
}
