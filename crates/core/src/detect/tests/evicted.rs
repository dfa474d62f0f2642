//! A process that is evicted and comes back, against the definition.

use std::sync::Arc;

use fastrand::Rng;

use super::{
    brute_force, cases,
    generate::{Case, FUNCTIONS},
    whole,
};
use crate::{
    analysis::Analysis,
    contract::Contracts,
    detect::{Evidence, Options},
    report::Verdict,
    trace::Event,
};

#[test]
fn eviction_invents_nothing_and_leaves_nothing_clean() {
    let (mut found, mut lost) = (0, 0);
    for seed in 0..cases() / 8 {
        let random = &mut Rng::with_seed(seed);
        let case = if seed % 2 == 0 { Case::random(random) } else { Case::with_rules(random) };
        let truth = brute_force::violations(&case);
        let contracts = Arc::new(Contracts::from_text(&case.text()).unwrap());
        let mut analysis = Analysis::new(contracts.clone(), Options::default());
        for (id, name) in (0..).zip(FUNCTIONS) {
            analysis.apply(Event::Callee(id, name.to_owned()));
        }
        let evictions = [(); 2].map(|()| random.usize(..case.trace.len()));
        for (place, event) in whole(&case) {
            analysis.apply_bounded(event);
            if evictions.contains(&place) {
                analysis.evict();
            }
        }
        analysis.finish();
        for (clause, summary) in analysis.summary().contracts.iter().enumerate() {
            let own = truth.iter().filter(|((own, _), _)| *own == clause);
            let strongest = own.map(|(_, evidence)| *evidence).max();
            let reported = match (summary.observed, summary.predicted) {
                (1.., _) => Some(Evidence::Observed),
                (_, 1..) => Some(Evidence::Predicted),
                _ => None,
            };
            assert!(reported <= strongest, "seed {seed} invented one of {}\n{case}", summary.name);
            let is_judged = contracts.clauses[clause].rule.can_be_violated();
            assert!(!is_judged || summary.verdict != Verdict::Clean, "seed {seed}\n{case}");
            found += u64::from(reported.is_some());
            lost += u64::from(reported < strongest);
        }
    }
    assert!(found > cases() / 200 && lost > cases() / 200, "{found} found, {lost} lost");
}
