//! What is found under `run`, and what is not.

use crate::{
    jvm::{self, Jvm, assert_in_doubt, clause, contract},
    support::{Outcome, Scratch, contractmon},
};

/// Each finding as `clause evidence function`, with the function's class left out.
fn places(outcome: &Outcome) -> Vec<String> {
    let place = |finding: &serde_json::Value| {
        let [clause, evidence, function] =
            ["contract", "evidence", "function"].map(|key| finding[key].as_str().unwrap_or("?"));
        format!("{clause} {evidence} {}", function.rsplit('.').next().unwrap())
    };
    let mut places: Vec<_> = outcome.findings().iter().map(place).collect();
    places.sort();
    places
}

#[test]
fn with_no_contract_each_bug_of_the_pack_is_found_on_every_jdk_and_a_cache_fill_is_only_counted() {
    for version in jvm::ALL {
        let program = Jvm::new("demo.Pack").on(version);
        let buggy = program.run(&[]);
        let expected = [
            "java_atomic_flag observed startOnce",
            "java_atomic_lost_object observed makeOnce",
            "java_atomic_update observed increment",
            "java_list_duplicate observed addOnce",
            "java_list_index observed replace",
            "java_list_shrunk observed last",
            "java_map_lost_object observed register",
            "java_map_lost_object observed tally",
            "java_map_update observed count",
            "java_map_vanished observed lookUp",
            "java_queue_emptied observed take",
            "java_queue_head observed takeHead",
            "java_unsafe_collection observed collect",
            "java_unsafe_format observed format",
            "java_unsafe_map observed store",
        ];
        assert_eq!(places(&buggy), expected, "on {version}: {buggy:#?}");
        assert_eq!(buggy.status, 66);
        let twin = program.fixed().run(&[]);
        twin.assert_clean();
        assert_ne!(clause(&twin, "java_map_fill")["suppressed"], 0);
        let verdicts = twin.summary()["contracts"].as_array().unwrap().clone();
        assert!(
            verdicts.iter().all(|own| own["verdict"] == "clean" && own["pack"] == "java"),
            "{verdicts:#?}"
        );
    }
}

#[test]
fn the_bugs_of_the_papers_are_observed_and_their_twins_are_clean() {
    let (program, flags) = (Jvm::new("demo.Papers"), ["--strict", "-c", &contract("papers")]);
    let buggy = program.run(&flags);
    let all = buggy.summary()["contracts"].as_array().unwrap().clone();
    let own: Vec<_> = all.iter().filter(|clause| clause["pack"].is_null()).collect();
    assert!(own.len() == 14 && own.iter().all(|clause| clause["observed"] != 0), "{own:#?}");
    program.fixed().run(&flags).assert_clean();
}

#[test]
fn every_means_of_handing_over_is_order_on_every_jdk_and_what_comes_after_it_is_predicted() {
    for version in jvm::ALL {
        let (program, flags) = (Jvm::new("demo.Order").on(version), ["-c", &contract("order")]);
        let twin = program.fixed().run(&flags);
        twin.assert_clean();
        assert_eq!(clause(&twin, "cell")["verdict"], "clean", "on {version}: {twin:#?}");
        let buggy = program.run(&flags);
        let cell = clause(&buggy, "cell");
        let found = cell["predicted"].as_u64().unwrap() + cell["observed"].as_u64().unwrap();
        assert_eq!(buggy.stdout, format!("scenes: {found}\n"), "on {version}");
    }
}

#[test]
fn each_kind_of_clause_finds_its_bug_and_a_replay_agrees() {
    let (scratch, contract) = (Scratch::new(), contract("clauses"));
    let (program, trace) = (Jvm::new("demo.Clauses"), scratch.path("trace"));
    let buggy = program.run(&["-c", &contract, "--record", trace.to_str().unwrap()]);
    let expected = [
        "by_lock observed",
        "by_monitor observed",
        "by_static observed",
        "demo.Clauses.Buffer.invariant observed",
        "in_task observed",
        "referred observed",
        "reserved observed",
        "scoped observed",
        "touched predicted",
    ];
    assert_eq!(buggy.unfolded_verdicts(), expected, "{buggy:#?}");
    assert_eq!(
        [&clause(&buggy, "touched")["predicted"], &clause(&buggy, "scoped")["observed"]],
        [3, 1]
    );
    let replay =
        Outcome::of(contractmon().args(["replay", "--format", "json", "-c", &contract]).arg(trace));
    assert_eq!(replay.findings(), buggy.findings());
    program.fixed().run(&["--strict", "-c", &contract]).assert_clean();
}

#[test]
fn a_finding_has_java_stacks_and_lines() {
    let source = include_str!("programs/demo/Doubts.java");
    let line = source.lines().position(|line| line.trim() == "shelf.put(key);").unwrap() + 1;
    let outcome = Jvm::new("demo.Doubts zero").run(&["-c", &contract("doubts")]);
    // A boxed zero is not null, so only one clause fits.
    assert_eq!(outcome.unfolded_verdicts(), ["fill observed"]);
    let call = &outcome.findings()[0]["target"]["calls"][1];
    assert_eq!(call["fn"], "demo.Doubts.Shelf.put");
    let stack = call["stack"].as_array().unwrap();
    assert_eq!(
        (&stack[0]["function"], &stack[0]["file"], &stack[0]["line"]),
        (&"demo.Doubts.fill".into(), &"demo/Doubts.java".into(), &line.into())
    );
    let outermost = stack.last().unwrap();
    assert!(
        outermost["function"] == "java.lang.Thread.run" && outermost["system"] == true,
        "{stack:#?}"
    );
}

#[test]
fn what_cannot_be_judged_is_in_doubt_and_the_programs_equals_is_never_called() {
    for (scene, words) in [
        ("equals", "its own `equals`"),
        ("throw", "an exception"),
        ("reference", "method reference"),
    ] {
        let outcome = Jvm::new(&format!("demo.Doubts {scene}")).run(&["-c", &contract("doubts")]);
        assert!(
            outcome.findings().is_empty() && !outcome.stdout.contains("was called"),
            "{outcome:#?}"
        );
        assert_in_doubt(&outcome, "fill", words);
    }
}

#[test]
fn objects_with_one_identity_hash_are_told_apart() {
    let outcome = Jvm::new("demo.Doubts collision").run(&["-c", &contract("doubts")]);
    outcome.assert_clean();
    assert_eq!(clause(&outcome, "fill")["verdict"], "clean");
}

#[test]
fn a_name_with_a_mistake_is_in_doubt() {
    let scratch = Scratch::new();
    let text = "serial class_name: writes demo.Doubts.Shelve.put(S); serial method: writes demo.Doubts.Shelf.putt(S);";
    let outcome = Jvm::new("demo.Doubts zero")
        .run(&["-c", scratch.write("a.contract", text).to_str().unwrap()]);
    assert_in_doubt(&outcome, "class_name", "no class with `demo.Doubts.Shelve.put`");
    assert_in_doubt(&outcome, "method", "has no method");
}

#[test]
fn noise_makes_a_late_spoiler_strike_and_leaves_the_twin_alone() {
    let program = Jvm::new("demo.Doubts late");
    let flags = ["-c", &contract("doubts"), "--noise", "--noise-seed", "1"];
    assert!(clause(&program.run(&flags), "fill")["observed"].as_u64().unwrap() > 20);
    program.fixed().run(&flags).assert_clean();
}

#[test]
#[ignore = "slow: 200,000 virtual threads run"]
fn virtual_threads_are_ordered_as_any_are_and_too_many_at_once_are_a_doubt() {
    for version in [21, 25] {
        let (program, flags) =
            (Jvm::new("demo.Doubts virtual").on(version), ["-c", &contract("order")]);
        assert_eq!(program.run(&flags).verdicts(), ["cell predicted"]);
        let twin = program.fixed().run(&flags);
        twin.assert_clean();
        assert_in_doubt(&twin, "cell", "eviction");
    }
}

#[test]
fn a_jvm_that_a_script_starts_is_watched_from_its_start() {
    let mut run = contractmon();
    run.args([
        "run",
        "--format",
        "json",
        "-c",
        &contract("order"),
        "--",
        "sh",
        "-c",
        "\"$@\"; true",
        "sh",
    ]);
    assert!(
        Outcome::of(run.args(Jvm::new("demo.Order").words()))
            .verdicts()
            .contains(&"cell predicted".to_owned())
    );
    let outcome = Outcome::of(contractmon().args(["run", "-c", "java", "--", "true"]));
    outcome.assert_says(125, &["there was no JVM"]);
}
