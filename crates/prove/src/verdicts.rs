//! Gathers the methods' proofs into one verdict for each class.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use contractmon_core::{contract::ContractError, report::Verdict, trace::Location};

use crate::{
    Progress,
    model::{FieldKind, Model, Part},
    program::{ClassRef, Program},
    report::{ClassSummary, Finding, Obligation, Outcome, Protection, Summary},
    verify::Prover,
};

/// What is known of one class so far.
#[derive(Default)]
struct Tally<'a> {
    findings: Vec<Finding>,
    methods: usize,
    obligations: usize,
    trusted: BTreeSet<(&'static str, String)>,
    relies_on: Vec<ClassRef<'a>>,
}

pub(crate) fn gather<'a>(
    program: &Program<'a>,
    model: &Model<'a>,
    prover: &Prover<'_, 'a>,
    progress: Progress<'_>,
) -> Result<(Vec<Finding>, Summary), ContractError> {
    let mut tallies: HashMap<ClassRef<'a>, Tally<'a>> = HashMap::new();
    for (number, &class) in (1..).zip(&model.subjects) {
        progress(number, model.subjects.len(), &class.name);
        let mut proofs = prover.prove_contract(class)?;
        let entries = model.entries(program, class);
        tallies.entry(class).or_default().methods = entries.len();
        for &method in &entries {
            proofs.extend(prover.prove_method(method)?);
        }
        // A private method is proved alone too if some call had to go by its contract.
        let internal =
            model.involved(program, class).into_iter().filter(|it| !entries.contains(it));
        proofs.extend(internal.filter_map(|method| prover.earlier_proof(method)));
        for proof in proofs {
            for failure in &proof.failures {
                let classes =
                    if failure.classes.is_empty() { &[class][..] } else { &failure.classes };
                for &each in classes {
                    tallies.entry(each).or_default().findings.push(failure.finding.clone());
                }
                tallies.entry(class).or_default().relies_on.extend(classes);
            }
            let tally = tallies.entry(class).or_default();
            tally.obligations += proof.obligations;
            tally.trusted.extend(proof.trusted.iter().cloned());
            tally.relies_on.extend(&proof.relies_on);
        }
    }
    for (class, reason) in &model.gaps {
        tallies.entry(*class).or_default().findings.push(of_whole_class(
            *class,
            Obligation::Unmodelled,
            reason,
        ));
    }
    spread_doubt(model, &mut tallies);

    let (mut findings, mut summary) =
        (Vec::new(), Summary { classes: program.classes.len(), ..Summary::default() });
    for &class in &model.subjects {
        let mut tally = tallies.remove(&class).unwrap_or_default();
        // One line may be reached from many methods. A refutation says the most of it.
        tally.findings.sort_by_key(|it| {
            (it.location.file.clone(), it.location.line, it.result != Outcome::Refuted)
        });
        let mut seen = HashSet::new();
        tally.findings.retain(|it| seen.insert((it.location.clone(), it.problem.clone())));
        summary.contracts.push(summarise(model, class, &tally));
        findings.extend(tally.findings.into_iter().map(|finding| finding.of_class(&class.name)));
    }
    summary.findings = findings.len();
    let left_out =
        program.classes.iter().filter(|&&it| !model.is_subject(it) && Model::has_locking(it));
    summary.left_out = left_out.map(|class| class.name.to_string()).collect();
    Ok((findings, summary))
}

/// A proof that took another class's rules for granted is no better than that class's proof.
fn spread_doubt<'a>(model: &Model<'a>, tallies: &mut HashMap<ClassRef<'a>, Tally<'a>>) {
    loop {
        let has_failed =
            |class: &ClassRef<'a>| tallies.get(class).is_some_and(|it| !it.findings.is_empty());
        let mut sound = model.subjects.iter().filter(|class| !has_failed(class));
        let found = sound.find_map(|&it| {
            Some((it, *tallies.get(&it)?.relies_on.iter().find(|it| has_failed(it))?))
        });
        let Some((class, other)) = found else { return };
        let reason = format!("its proof relies on {}, which is not proved", other.name);
        tallies.entry(class).or_default().findings.push(of_whole_class(
            class,
            Obligation::Dependency,
            &reason,
        ));
    }
}

fn of_whole_class(class: ClassRef<'_>, obligation: Obligation, problem: &str) -> Finding {
    let location = Location {
        file: class.source_path(),
        address: Some(class.name.to_string()),
        ..Location::default()
    };
    Finding::new(obligation, problem.to_owned(), location)
}

fn summarise<'a>(model: &Model<'a>, class: ClassRef<'a>, tally: &Tally<'a>) -> ClassSummary {
    let (result, verdict, reason) = match tally.findings.first() {
        None => (Outcome::Proved, Verdict::Clean, None),
        _ if tally.findings.iter().any(|it| it.result == Outcome::Refuted) => {
            (Outcome::Refuted, Verdict::Violated, None)
        }
        Some(first) => (
            Outcome::NotProved,
            Verdict::Inconclusive,
            first.reason.clone().or(Some(first.problem.clone())),
        ),
    };
    let mut protects = Vec::new();
    for (lock, monitor) in model.monitors(class) {
        for (part, source) in &monitor.footprint {
            let locations = match *part {
                Part::Written(set) => set.place.text(),
                Part::Field(field) if model.kind(field) == FieldKind::Constant => continue,
                Part::Field(field) => field.name().to_owned(),
                Part::Content(field) => format!("elems({})", field.name()),
            };
            protects.push(Protection { locations, lock: lock.to_string(), source: source.clone() });
        }
    }
    ClassSummary {
        name: class.name.to_string(),
        verdict,
        result,
        reason,
        findings: tally.findings.len(),
        methods: tally.methods,
        obligations: tally.obligations,
        protects,
        assumptions: assumptions(tally),
    }
}

/// One line for each claim, with all that it is made of.
fn assumptions(tally: &Tally<'_>) -> Vec<String> {
    let mut subjects: BTreeMap<&str, Vec<&str>> = BTreeMap::new();
    for (claim, subject) in &tally.trusted {
        subjects.entry(claim).or_default().push(subject);
    }
    subjects.into_iter().map(|(claim, all)| format!("{claim}: {}", all.join(", "))).collect()
}
