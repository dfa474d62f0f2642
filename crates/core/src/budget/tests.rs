//! The budget against simulated processes.

use super::*;
use crate::trace::Sight;

const SHARE: f64 = 0.02;
/// Probes stay in for this long after they are turned off.
const LINGERING: f64 = 0.005;

/// The shares of its time that a process's probes would take.
#[derive(Clone, Default)]
struct Load {
    functions: Vec<f64>,
    /// For each function, the part of that which comes from its cold callers, if it has any.
    cold: Vec<Option<f64>>,
    locks: f64,
}

fn load(functions: &[f64], locks: f64) -> Load {
    Load { functions: functions.to_vec(), cold: vec![None; functions.len()], locks }
}

/// A clause whose target starts with the first of its functions.
fn clause(functions: &[usize]) -> ClauseNeeds {
    let functions = functions.to_vec();
    ClauseNeeds { clause: 0, openers: vec![functions[0]], divisible: functions.clone(), functions }
}

struct Outcome {
    overhead: f64,
    /// For each clause, the share of time that it was watched whole, and at least at its cold sites.
    coverage: Vec<[f64; 2]>,
    locks: f64,
    regimes: Vec<&'static str>,
    /// When the first function went on.
    openings: Vec<f64>,
}

/// Ten minutes of a process.
fn simulate(clauses: &[ClauseNeeds], load_at: impl Fn(f64) -> Load) -> Outcome {
    const SECONDS: f64 = 600.0;
    let count = load_at(0.0).functions.len();
    let mut allocation = Allocation::new(SHARE, fastrand::Rng::with_seed(7));
    allocation.offer(count, clauses, Some(Vec::new()), false);
    let (coverage, regimes) = (vec![[0.0; 2]; clauses.len()], vec![allocation.regime()]);
    let mut outcome =
        Outcome { overhead: 0.0, coverage, locks: 0.0, regimes, openings: Vec::new() };
    let (mut time, mut before) = (0.0, allocation.selection());
    while time < SECONDS {
        let load = load_at(time);
        for function in allocation.take_split_requests() {
            if load.cold[function].is_some() {
                allocation.split(function);
            }
        }
        let (now, elapsed) = (allocation.selection(), allocation.patience().clamp(0.001, 0.05));
        let time_in =
            |is_in: bool, was_in: bool| if is_in { elapsed } else { LINGERING * f64::from(was_in) };
        let mut costs = Costs::new(count);
        costs.locks = load.locks * time_in(now.locks, before.locks);
        for function in 0..count {
            let at = |sight| {
                time_in(now.functions[function] == sight, before.functions[function] == sight)
            };
            costs.whole[function] = load.functions[function] * at(Sight::Whole);
            costs.cold_sites[function] = load.cold[function].unwrap_or(0.0) * at(Sight::ColdSites);
            costs.was_called[function] = costs.whole[function] + costs.cold_sites[function] > 0.0;
        }
        for (index, (needs, coverage)) in clauses.iter().zip(&mut outcome.coverage).enumerate() {
            let needed =
                if allocation.is_dormant(index) { &needs.openers } else { &needs.functions };
            let sight = needed.iter().map(|&function| now.functions[function]).min().unwrap();
            coverage[0] += f64::from(sight == Sight::Whole) * elapsed / SECONDS;
            coverage[1] += f64::from(sight >= Sight::ColdSites) * elapsed / SECONDS;
        }
        outcome.locks += f64::from(now.locks) * elapsed / SECONDS;
        outcome.overhead +=
            (costs.whole.iter().chain(&costs.cold_sites).sum::<f64>() + costs.locks) / SECONDS;
        outcome.openings.extend((now.functions[0] > before.functions[0]).then_some(time));
        allocation.account(elapsed, &costs);
        outcome.regimes.push(allocation.regime());
        (time, before) = (time + elapsed, now);
    }
    outcome.regimes.dedup();
    assert!(outcome.overhead < 1.01 * SHARE, "{}", outcome.overhead);
    outcome
}

fn is_always(share: f64) -> bool {
    share > 0.999
}

#[test]
fn probes_that_fit_stay_on() {
    let outcome = simulate(&[clause(&[0])], |_| load(&[0.005], 0.014));
    assert!(is_always(outcome.coverage[0][0]) && is_always(outcome.locks));
    assert_eq!(outcome.regimes.len(), 1);
}

#[test]
fn contract_probes_are_paid_for_first() {
    let outcome = simulate(&[clause(&[0])], |_| load(&[0.005], 0.9));
    assert!(is_always(outcome.coverage[0][0]) && outcome.locks > 0.005);
    assert!(outcome.regimes.len() == 2 && outcome.regimes[1].starts_with("lock probes do not fit"));
}

#[test]
fn hot_calls_get_jittered_windows_and_some_have_the_locks() {
    let outcome = simulate(&[clause(&[0])], |_| load(&[0.9], 0.05));
    assert!(
        outcome.regimes.len() == 2 && outcome.regimes[1].starts_with("contract probes do not fit")
    );
    assert!(outcome.coverage[0][0] > 0.01 && outcome.locks > 0.005);
    let pauses: Vec<f64> = outcome.openings.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(pauses.iter().any(|&pause| pause < 1.0) && pauses.iter().any(|&pause| pause > 1.5));
}

#[test]
fn a_cold_clause_and_cheap_locks_stay_on_beside_a_hot_clause() {
    let outcome = simulate(&[clause(&[0]), clause(&[1, 2])], |_| load(&[0.9, 0.002, 0.004], 0.001));
    assert!(is_always(outcome.coverage[1][0]) && is_always(outcome.locks));
    assert!(outcome.coverage[0][0] > 0.005);
}

#[test]
fn hot_clauses_get_equal_shares_and_those_with_one_function_share_their_windows() {
    let clauses = [clause(&[0]), clause(&[1]), clause(&[0, 2])];
    let outcome = simulate(&clauses, |_| load(&[0.8, 0.04, 0.0001], 0.0));
    let [hot, warm, twin] = [0, 1, 2].map(|clause| outcome.coverage[clause][0]);
    assert!(warm > 0.15 && hot > 0.005 && twin == hot, "{hot} {warm} {twin}");
}

#[test]
fn cold_callers_stay_on_while_their_function_is_hot_from_elsewhere() {
    let hot = Load { cold: vec![Some(0.001), None], ..load(&[0.9, 0.001], 0.0) };
    let [whole, cold] = simulate(&[clause(&[0, 1])], |_| hot.clone()).coverage[0];
    assert!(is_always(cold) && (0.01..0.03).contains(&whole), "{whole} {cold}");
}

#[test]
fn a_clause_whose_first_call_never_comes_costs_nothing_until_it_does() {
    let outcome = simulate(&[clause(&[0, 1])], |_| load(&[0.0, 0.9], 0.0));
    assert!(
        is_always(outcome.coverage[0][0]) && outcome.overhead < 1e-4 && outcome.regimes.len() == 1
    );

    let first = |time| if time > 300.0 { 0.0001 } else { 0.0 };
    let outcome = simulate(&[clause(&[0, 1])], |time| load(&[first(time), 0.9], 0.0));
    assert!((0.5..0.52).contains(&outcome.coverage[0][0]) && outcome.overhead > 0.009);
}

#[test]
fn a_surge_is_shed_and_the_watch_recovers() {
    let surge = |time| if (100.0..200.0).contains(&time) { 0.9 } else { 0.001 };
    let outcome = simulate(&[clause(&[0]), clause(&[1])], |time| load(&[surge(time), 0.001], 0.0));
    assert!(outcome.regimes.len() == 3 && outcome.regimes[0] == outcome.regimes[2]);
    assert!(is_always(outcome.coverage[1][0]) && outcome.coverage[0][0] > 0.83);
}

#[test]
fn a_ledger_gives_each_clause_its_shares_and_names_the_dearest_functions() {
    let mut ledger = Ledger::default();
    ledger.add_running(10.0);
    ledger.add_clause(1, 4.0, Sight::Whole, 1.0, 0.1);
    ledger.add_clause(1, 6.0, Sight::ColdSites, 6.0, 0.1);
    for (function, spent) in [("cheap", 0.05), ("dear", 0.15), ("idle", 1e-6)] {
        ledger.add_function(function, spent);
    }
    let spending = ledger.spending(["skipped", "watched"].into_iter());
    let expected = ClauseSpending { coverage: 0.1, cold_coverage: 0.7, cost: 0.02 };
    assert_eq!(Vec::from_iter(spending.clauses), [("watched".to_owned(), expected)]);
    assert_eq!(Vec::from_iter(spending.dearest.iter().map(|own| &own.function)), ["dear", "cheap"]);
}

#[test]
fn budgets_read_back_as_written() {
    for text in ["2%", "0.5%", "7%", "off"] {
        assert_eq!(text.parse::<Budget>().unwrap().to_string(), text);
    }
    assert!(
        ["2", "0%", "101%", "-1%", "NaN%", ""].iter().all(|text| text.parse::<Budget>().is_err())
    );
}
