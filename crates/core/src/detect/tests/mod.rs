//! The detector against a plain reading of the definition, on seeded random clauses and traces.

mod brute_force;
mod brute_force_rules;
mod conditions;
mod described;
mod evicted;
mod generate;
mod generate_rules;
mod in_part;
mod lives;
mod scopes;

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;

use self::{
    generate::{Case, FUNCTIONS},
    generate_rules::{GUARDED, INVARIANT, SERIAL},
};
use super::*;
use crate::{
    contract::Contracts,
    trace::{Event, Gap, Op},
    value::Value,
};

/// A violation, by its clause and where its two sides start and end in the whole trace.
type Pairs = BTreeMap<(usize, [usize; 4]), Evidence>;

fn cases() -> u64 {
    std::env::var("CONTRACTMON_CASES").map_or(20_000, |cases| cases.parse().unwrap())
}

/// Runs events that are tagged with their places in the whole trace.
fn detect(case: &Case, events: &[(usize, Event)], options: Options) -> (Pairs, Tally) {
    let contracts = Arc::new(Contracts::from_text(&case.text()).unwrap());
    let mut callees = Callees::default();
    FUNCTIONS.iter().for_each(|name| callees.declare(name, &contracts));
    let mut output = Output::new(contracts.clauses.len());
    let mut detector = Detector::new(contracts, options);
    let mut places = vec![0];
    for (place, event) in events {
        match event {
            Event::Thread(tid, op) => {
                places.push(*place);
                detector.apply(*tid, op.clone(), &callees, &mut output);
            }
            Event::Gap(gap) => detector.gap(*gap),
            Event::Watching(watching) => drop(detector.watch(watching, &callees, &mut output)),
            _ => unreachable!(),
        }
    }
    detector.finish(&mut output);
    let span = |instance: &Instance| {
        [instance.first().position(), instance.last().end.position].map(|at| places[at as usize])
    };
    let pairs = output.violations.iter().map(|found| {
        let places = match &found.cause {
            Cause::Spoiler(spoiler) => {
                let mut sides = [span(&found.target), span(spoiler)];
                if found.clause == SERIAL {
                    sides.sort_unstable();
                }
                [sides[0][0], sides[0][1], sides[1][0], sides[1][1]]
            }
            Cause::Unguarded { .. } => [span(&found.target)[0]; 4],
            Cause::Broken(breakage) => [places[breakage.position as usize]; 4],
        };
        ((found.clause, places), found.evidence)
    });
    (pairs.collect(), output.tally)
}

fn whole(case: &Case) -> Vec<(usize, Event)> {
    case.trace.iter().map(|(tid, op)| Event::Thread(*tid, op.clone())).enumerate().collect()
}

fn assert_nothing_invented(seed: u64, case: &Case, found: &Pairs, truth: &Pairs) {
    for (pair, evidence) in found {
        let is_weaker = case.has_unsure_births() && truth.get(pair) > Some(evidence);
        let is_true = is_weaker || truth.get(pair) == Some(evidence);
        assert!(is_true, "seed {seed} invented {pair:?} as {evidence:?}\n{case}");
    }
}

#[test]
fn finds_what_the_definition_finds_and_nothing_else() {
    let mut verdicts = BTreeMap::new();
    for seed in 0..cases() {
        let case = Case::random(&mut Rng::with_seed(seed));
        let truth = brute_force::violations(&case);
        let strongest = truth.values().max().copied();
        let (found, _) = detect(&case, &whole(&case), Options::default());
        assert_nothing_invented(seed, &case, &found, &truth);
        if !case.is_exact() {
            assert_eq!(found.is_empty(), truth.is_empty(), "seed {seed}: {truth:?}\n{case}");
            continue;
        }
        assert_eq!(
            found.values().max().copied(),
            strongest,
            "seed {seed} missed one of {truth:?}\n{case}"
        );

        let (observed, _) =
            detect(&case, &whole(&case), Options { predict: false, ..Options::default() });
        assert_nothing_invented(seed, &case, &observed, &truth);
        assert_eq!(
            observed.values().max().copied(),
            strongest.filter(|&evidence| evidence == Evidence::Observed),
            "seed {seed}"
        );
        *verdicts.entry(strongest).or_insert(0) += 1;
    }
    assert!(verdicts[&None] >= cases() / 3, "too few clean traces: {verdicts:?}");
    assert!(
        verdicts.values().all(|&count| count >= cases() / 20) && verdicts.len() == 3,
        "{verdicts:?}"
    );
}

#[test]
fn the_other_kinds_of_clause_follow_their_definitions_too() {
    let mut verdicts = BTreeMap::new();
    let cases = cases() / 4;
    for seed in 0..cases {
        let case = Case::with_rules(&mut Rng::with_seed(seed));
        let truth = brute_force::violations(&case);
        let (found, _) = detect(&case, &whole(&case), Options::default());
        assert_nothing_invented(seed, &case, &found, &truth);
        for clause in [0, SERIAL, GUARDED, INVARIANT].into_iter().skip((!case.is_exact()).into()) {
            let strongest = |pairs: &Pairs| {
                pairs.iter().filter(|(key, _)| key.0 == clause).map(|(_, found)| *found).max()
            };
            assert_eq!(strongest(&found), strongest(&truth), "seed {seed}: {truth:?}\n{case}");
            *verdicts.entry((clause, strongest(&truth))).or_insert(0) += 1;
        }
        let (observed, _) =
            detect(&case, &whole(&case), Options { predict: false, ..Options::default() });
        assert_nothing_invented(
            seed,
            &case,
            &observed,
            &brute_force::violations_with(&case, false),
        );
    }
    assert!(
        verdicts.len() == 10 && verdicts.values().all(|&count| count >= cases / 50),
        "{verdicts:?}"
    );
}

/// Most cases have only a plain `contract` clause.
fn either_case(random: &mut Rng) -> Case {
    match random.u8(..16) {
        ..3 => Case::with_rules(random),
        3 => Case::with_use_after_free(random),
        4..8 => Case::random(random).with_scopes(random),
        _ => Case::random(random),
    }
}

#[test]
fn tiny_tables_never_add_a_finding() {
    let (mut evictions, mut survivors) = (0, 0);
    for seed in 0..cases() {
        let random = &mut Rng::with_seed(seed);
        let case = either_case(random);
        let options = Options {
            predict: true,
            state_bytes: random.usize(..16_384),
            max_threads: random.usize(3..8),
        };
        let (found, tally) = detect(&case, &whole(&case), options);
        assert_nothing_invented(seed, &case, &found, &brute_force::violations(&case));
        evictions += tally.evictions;
        survivors += found.len() as u64;
    }
    assert!(
        evictions > cases() && survivors > cases() / 10,
        "{evictions} evictions, {survivors} findings"
    );
}

#[test]
fn gaps_and_unreadable_values_never_add_a_finding() {
    let mut survivors = 0;
    for seed in 0..cases() {
        let random = &mut Rng::with_seed(seed);
        let case = either_case(random);
        let mut events = whole(&case);
        let start = random.usize(..events.len());
        let end = (start + random.usize(..8)).min(events.len());
        events.splice(
            start..end,
            [(0, Event::Gap(Gap { locks: random.u8(..4) > 0, ..Gap::default() }))],
        );
        for (_, event) in &mut events {
            match event {
                Event::Thread(_, Op::Enter { arguments, .. }) if random.u8(..20) == 0 => {
                    arguments[random.usize(..2)] = Value::Unreadable
                }
                Event::Thread(_, Op::Exit { result, .. }) if random.u8(..20) == 0 => {
                    *result = Value::Unreadable
                }
                _ => {}
            }
        }
        let (found, _) = detect(&case, &events, Options::default());
        assert_nothing_invented(seed, &case, &found, &brute_force::violations(&case));
        survivors += found.len() as u64;
    }
    assert!(survivors > cases() / 20, "only {survivors} findings");
}
