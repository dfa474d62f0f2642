//! Arguments and results are read from the right place, or not at all.

mod signatures;

use std::{fs, path::Path};

use serde_json::Value;

use self::signatures::{Language, generate};
use crate::{
    support::{Outcome, Program, Scratch, contractmon},
    watching::Case,
};

/// Runs generated functions under the monitor, and holds each recorded value to the true one.
/// `SIGNATURES_SEED` tries other signatures.
fn check_generated(language: Language, builds: &[(&str, &str, usize)]) {
    let seed = std::env::var("SIGNATURES_SEED").map_or(3, |seed| seed.parse().unwrap());
    let generated = generate(language, seed, 80);
    let ending = format!("{language:?}").to_lowercase().replace("rust", "rs");
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("signatures/{seed}"));
    let source = directory.join("generated").with_extension(ending);
    fs::create_dir_all(directory).unwrap();
    fs::write(&source, &generated.source).unwrap();
    let scratch = Scratch::new();
    let contract = scratch.write("generated.contract", &generated.contract);

    let mut failures = Vec::new();
    for &(compiler, flags, least_percent) in builds {
        let quiet = if language == Language::Rust { "" } else { "-w -Wno-psabi" };
        let program = Program::new(source.to_str().unwrap())
            .compiler(compiler)
            .flags(flags)
            .flags(quiet)
            .build();
        let trace = scratch.path(&format!("{compiler}{flags}.jsonl"));
        let mut command = contractmon();
        command
            .args(["run", "--evidence=observed", "-c"])
            .arg(&contract)
            .arg("--record")
            .arg(&trace);
        let outcome = Outcome::of(command.arg("--").arg(&program));
        assert_eq!(outcome.status, 0, "{outcome:#?}");
        let text = fs::read_to_string(trace).unwrap();
        let events: Vec<Value> =
            text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();

        let (mut right, mut unread) = (0, Vec::new());
        for function in &generated.functions {
            let event = |op: &str| {
                let is_own = |event: &&Value| {
                    event["fn"].as_str().is_some_and(|name| name.contains(&function.name))
                };
                events
                    .iter()
                    .filter(is_own)
                    .find(|event| event["op"] == op)
                    .cloned()
                    .unwrap_or_default()
            };
            let (enter, exit) = (event("enter"), event("exit"));
            let arguments = function.arguments.iter().enumerate();
            let values = arguments
                .map(|(index, expected)| (index.to_string(), expected, &enter["args"][index]));
            for (which, expected, read) in
                values.chain([("result".to_owned(), &function.result, &exit["ret"])])
            {
                let Some(expected) = expected else { continue };
                let is_same_word =
                    read.as_u64().is_some_and(|word| expected.as_i64() == Some(word.cast_signed()));
                if read == expected || is_same_word {
                    right += 1;
                } else if read.is_null() {
                    unread.push(format!("{}{which}", function.name));
                } else {
                    failures.push(format!(
                        "{}: {}{which} is {expected}, not {read}",
                        program.display(),
                        function.name
                    ));
                }
            }
        }
        let all = right + unread.len();
        println!(
            "{compiler} {flags}: {right} of {all} read; not {unread:?} in {}",
            program.display()
        );
        if all < 150 || right * 100 < all * least_percent {
            failures.push(format!("{compiler} {flags}: only {right} of {all} were read"));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_of_c_has_its_generated_signatures_read() {
    check_generated(
        Language::C,
        &[("gcc", "-O0", 95), ("gcc", "-O2", 90), ("clang", "-O0", 85), ("clang", "-O2", 90)],
    );
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_of_cpp_has_its_generated_signatures_read() {
    check_generated(
        Language::Cpp,
        &[("g++", "-O0", 95), ("g++", "-O2", 90), ("clang++", "-O0", 90), ("clang++", "-O2", 90)],
    );
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_level_of_rust_has_its_generated_signatures_read() {
    check_generated(
        Language::Rust,
        &[
            ("rustc", "-Copt-level=0", 95),
            ("rustc", "-Copt-level=2", 85),
            ("rustc", "-Copt-level=3", 85),
        ],
    );
}

#[test]
fn rust_methods_are_matched_by_their_real_arguments() {
    for level in ["-Copt-level=0", "-Copt-level=3"] {
        let case = Case::new("rust_arguments.rs").built_with(level).flag("--evidence=observed");
        let outcome = case.run();
        assert_eq!(outcome.verdicts(), ["lost_update observed", "named observed"], "{outcome:#?}");
        case.fixed().run().assert_clean();
    }
}

#[test]
fn rust_without_debug_information_is_inconclusive_until_the_lines_are_added() {
    let scratch = Scratch::new();
    for level in ["-Copt-level=0", "-Copt-level=3"] {
        let case = Case::new("rust_arguments.rs").built_with(level).built_with("-Cstrip=debuginfo");
        let case = case.flag("--evidence=observed");
        let outcome = case.run();
        assert_eq!(outcome.verdicts(), [""; 0], "{outcome:#?}");
        let line = "fn rust_arguments::Store::get(_, ptr);";
        assert!(doubt(&outcome).contains(line), "{outcome:#?}");
        assert_eq!(outcome.summary()["contracts"][2]["verdict"], "inconclusive");

        let text = format!("{line}\n{}", fs::read_to_string(&case.contract).unwrap());
        assert_eq!(
            with_contract(&case, &scratch, &text).run().verdicts(),
            ["lost_update observed"]
        );
    }
}

/// The reason why the first clause is inconclusive.
#[track_caller]
fn doubt(outcome: &Outcome) -> String {
    let clause = &outcome.summary()["contracts"][0];
    assert_eq!(clause["verdict"], "inconclusive", "{outcome:#?}");
    clause["reason"].as_str().unwrap().to_owned()
}

fn with_contract(case: &Case, scratch: &Scratch, text: &str) -> Case {
    case.contract(scratch.write("own.contract", text))
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_shows_a_hidden_result_pointer_without_debug_information() {
    for compiler in ["g++", "clang++"] {
        for flags in ["-g0 -O2", "-g0 -O0", "-g0 -g1"] {
            let case = Case::new("hidden_result.cpp").built_by(compiler).built_with(flags);
            let outcome = case.flag("--evidence=observed").run();
            let expected =
                ["counted", "tagged", "templated"].map(|name| format!("{name} observed"));
            assert_eq!(outcome.unfolded_verdicts(), expected, "{compiler} {flags}: {outcome:#?}");
            assert!(
                outcome.findings().iter().all(|finding| finding["values"]["K"] == 7),
                "{outcome:#?}"
            );
        }
    }
    Case::new("hidden_result.cpp").built_with("-g0").fixed().run().assert_clean();
}

#[test]
fn a_hidden_result_pointer_may_be_counted_by_hand() {
    let (case, scratch) = (Case::new("hidden_result.cpp").built_with("-g0"), Scratch::new());
    for text in [
        "contract c: Store::name(_, S, K) Store::put(S, K) <- Store::put(S, K);",
        "contract c: Store::name(_, S) Store::put(S) <- Store::put(S);",
        "fn Store::name(_, ptr, i64); contract c: Store::name(_, S, K) Store::put(S, K) <- Store::put(S, K);",
        "contract c: plain(_, S, K) Store::put(S, K) <- Store::put(S, K);",
    ] {
        with_contract(&case, &scratch, text).assert_caught("c observed");
    }
}

#[test]
fn a_possible_hidden_result_pointer_is_settled_by_the_suggested_line() {
    let (case, scratch) = (Case::new("hidden_result.cpp").built_with("-g0"), Scratch::new());
    for (function, line) in
        [("plain", "fn plain(_, ptr, _);"), ("reset", "fn reset(ptr, _) -> ptr;")]
    {
        let clause = format!("contract c: {function}(S, K) Store::put(S, K) <- Store::put(S, K);");
        let reason = doubt(&with_contract(&case, &scratch, &clause).run());
        assert!(reason.contains(line), "{reason}");
        with_contract(&case, &scratch, &format!("{line} {clause}")).assert_caught("c observed");
    }
}

#[test]
fn a_result_behind_a_hidden_pointer_is_read_only_through_it() {
    let (case, scratch) = (Case::new("hidden_result.cpp"), Scratch::new());
    let clause = "contract c: K = plain(S) Store::put(S, K) <- Store::put(S, K);";
    let reason = doubt(&with_contract(&case, &scratch, clause).run());
    assert!(reason.contains("the result of `plain` cannot be read"), "{reason}");
    with_contract(&case, &scratch, &format!("fn plain(ptr) -> *i64; {clause}"))
        .assert_caught("c observed");
}
