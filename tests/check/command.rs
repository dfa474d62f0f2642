//! The forms of the report, baselines, and bad input.

use std::{path::PathBuf, process::Command};

use serde_json::Value;

use crate::{
    harness::{BUILDS, check, check_json, program},
    programs::contract_of,
    support::{Outcome, Scratch, contractmon},
};

const SOURCE: &str = "check/benchmarks/account.c";

fn account() -> (PathBuf, PathBuf) {
    (contract_of(SOURCE), program(SOURCE, BUILDS[1]).build())
}

fn replaced(bytes: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    while let Some(at) = bytes.windows(old.len()).position(|window| window == old) {
        bytes[at..at + old.len()].copy_from_slice(new);
    }
    bytes
}

#[test]
fn text_says_which_lines_to_lock() {
    let (contract, binary) = account();
    let last = program(SOURCE, BUILDS[1]).line_with("balance + 10");
    let fix =
        format!("fix: in deposit, hold one lock from account.c:{} to account.c:{last}", last - 1);
    let words =
        ["violation of update (static)", "in thread withdraw", &fix, "could not be followed"];
    check(&contract, &binary, &[]).assert_says(1, &words);
}

#[test]
fn a_stripped_program_is_read_with_its_debug_file() {
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let (debug, stripped) = (scratch.write("debug/account.debug", ""), scratch.path("account"));
    let link = format!("--add-gnu-debuglink={}", debug.display());
    for (flags, output) in [(&["--only-keep-debug"][..], &debug), (&["-S", &link], &stripped)] {
        assert_eq!(
            Outcome::of(Command::new("objcopy").args(flags).args([&binary, output])).status,
            0
        );
    }
    check(&contract, &stripped, &[]).assert_says(2, &["no function", "--debug-dir"]);
    check(&contract, &stripped, &["--debug-dir", "nowhere"]).assert_says(2, &["not a directory"]);
    let directory = scratch.path("debug");
    check(&contract, &stripped, &["--debug-dir", directory.to_str().unwrap()])
        .assert_says(1, &["from account.c:"]);
}

#[test]
fn a_misspelt_name_is_pointed_out() {
    let ((_, binary), scratch) = (account(), Scratch::new());
    let contract = scratch.write("c.contract", "contract c: deposit deposit <- withdrew;");
    check(&contract, &binary, &[])
        .assert_says(0, &["c.contract:1", "no function `withdrew`", "did you mean `withdraw`"]);
}

#[test]
fn sarif_has_a_result_for_each_finding() {
    let (contract, binary) = account();
    let outcome = check(&contract, &binary, &["--format", "sarif"]);
    let log: Value = serde_json::from_str(&outcome.stdout).unwrap();
    let (run, result) = (&log["runs"][0], &log["runs"][0]["results"][0]);
    assert_eq!((outcome.status, &log["version"]), (1, &"2.1.0".into()));
    assert_eq!(run["results"].as_array().unwrap().len(), 2);
    assert_eq!(result["ruleId"], run["tool"]["driver"]["rules"][0]["id"]);
    let place = &result["locations"][0]["physicalLocation"];
    assert!(place["artifactLocation"]["uri"].as_str().unwrap().ends_with("benchmarks/account.c"));
    assert!(place["region"]["startLine"].as_u64().unwrap() > 1);
    assert_eq!(result["relatedLocations"].as_array().unwrap().len(), 3);
}

#[test]
fn a_baseline_leaves_only_new_findings() {
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let report = check_json(&contract, &binary, &[]).stdout;
    let whole = scratch.write("whole.jsonl", &report);
    // Another build moves every address.
    let rebuilt = program(SOURCE, BUILDS[2]).build();
    check(&contract, &rebuilt, &["--baseline", whole.to_str().unwrap()])
        .assert_says(0, &["0 new findings and 2 in the baseline"]);

    let older = scratch.write("older.jsonl", report.split_once('\n').unwrap().1);
    let outcome = check_json(&contract, &binary, &["--baseline", older.to_str().unwrap()]);
    assert_eq!((outcome.status, outcome.findings().len()), (1, 1));
    assert_eq!(outcome.summary()["in_baseline"], 1);
}

#[test]
fn a_bad_baseline_is_an_error() {
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let cases = [
        ("{\"type\":\"summary\"}\n{\"type\":", "bad.jsonl: line 2"),
        ("{\"type\":\"violation\"}\n", "line 1: the finding has no fingerprint"),
        ("", "does not end with a summary"),
    ];
    for (text, words) in cases {
        let path = scratch.write("bad.jsonl", text);
        check(&contract, &binary, &["--baseline", path.to_str().unwrap()]).assert_says(2, &[words]);
    }
    check(&contract, &binary, &["--baseline", "missing"])
        .assert_says(2, &["cannot read the baseline"]);
}

#[test]
fn no_input_is_overwritten() {
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let baseline = scratch.write("baseline", check_json(&contract, &binary, &[]).stdout);
    let binary = scratch.write("account", std::fs::read(binary).unwrap());
    let included = scratch.write("inner.contract", std::fs::read(contract).unwrap());
    let contract = scratch.write("outer.contract", "include \"inner.contract\";");
    for input in [&baseline, &binary, &included, &contract] {
        let before = std::fs::read(input).unwrap();
        let flags = ["--baseline", baseline.to_str().unwrap(), "-o", input.to_str().unwrap()];
        check(&contract, &binary, &flags).assert_says(2, &["will not overwrite"]);
        assert_eq!(std::fs::read(input).unwrap(), before);
    }
}

#[test]
fn other_files_get_a_clear_refusal() {
    const MACHINE: usize = 18;
    const AARCH64: u8 = 183;
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let whole = std::fs::read(binary).unwrap();
    let mut arm = whole.clone();
    arm[MACHINE] = AARCH64;
    let cases = [
        (&arm[..], "only x86-64 is supported"),
        (&whole[..whole.len() / 2], "truncated or malformed ELF"),
        (b"#!/bin/sh\n", "not an ELF file"),
    ];
    for (bytes, words) in cases {
        let path = scratch.write("odd", bytes);
        check(&contract, &path, &[]).assert_says(2, &["odd: ", words]);
        Outcome::of(contractmon().arg("infer").arg(&path)).assert_says(2, &["odd: ", words]);
    }
}

#[test]
fn damaged_files_cause_no_panic() {
    let (source, scratch) = ("check/programs/flow.c", Scratch::new());
    let whole = std::fs::read(program(source, BUILDS[1]).build()).unwrap();
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..150 {
        let mut bytes = whole.clone();
        for _ in 0..random.usize(1..400) {
            bytes[random.usize(..whole.len())] = random.u8(..);
        }
        let outcome = check(&contract_of(source), &scratch.write("damaged", bytes), &[]);
        let is_explained = outcome.status == 2 && outcome.stderr.contains("damaged");
        assert!(outcome.status < 2 || is_explained, "round {round}: {outcome:#?}");
    }
}

#[test]
fn names_from_the_binary_stay_text() {
    let ((contract, binary), scratch) = (account(), Scratch::new());
    let renamed =
        replaced(&std::fs::read(binary).unwrap(), b"deposit", "\x1b[2J\u{9b}x".as_bytes());
    let binary = scratch.write("account", renamed);
    for format in ["text", "json", "sarif"] {
        let outcome = check(&contract, &binary, &["--format", format]);
        outcome.assert_says(1, &["[2J"]);
        assert!(!outcome.stdout.contains(['\x1b', '\u{9b}']), "{outcome:#?}");
    }
}

#[test]
fn what_cannot_be_checked_is_said() {
    let contract = "contract inlined: append <- buffer_truncate;\n\
                    contract absent: nothing at_all <- here;\n\
                    contract java: java.util.Map.get(M) java.util.Map.put(M);";
    let scratch = Scratch::new();
    let binary = program("check/benchmarks/string_buffer.c", BUILDS[1]).build();
    let words =
        ["`append` is inlined in 1 place", "does not have its functions", "are Java methods"];
    check(&scratch.write("c.contract", contract), &binary, &[]).assert_says(0, &words);
}

#[test]
fn a_lock_whose_name_two_variables_bear_is_an_error() {
    let scratch = Scratch::new();
    let lock = "#include <pthread.h>\nstatic pthread_mutex_t guard;\nvoid add(void);\n";
    let body = "{ pthread_mutex_lock(&guard); add(); pthread_mutex_unlock(&guard); }";
    let main = scratch
        .write("main.c", format!("{lock}void add(void) {{}}\nint main(void) {body}").as_str());
    let other = scratch.write("other.c", format!("{lock}void other(void) {body}").as_str());
    let contract = scratch.write("c.contract", "guarded g: add() by guard;");
    let build = |name: &str, sources: &[&PathBuf]| {
        let binary = scratch.path(name);
        let built = Outcome::of(Command::new("gcc").arg("-g").args(sources).arg("-o").arg(&binary));
        assert_eq!(built.status, 0, "{}", built.stderr);
        binary
    };
    check(&contract, &build("one", &[&main]), &[]).assert_says(0, &["1 call: clean"]);
    check(&contract, &build("two", &[&main, &other]), &[])
        .assert_says(2, &["c.contract:1", "several variables named `guard`"]);
}

#[test]
fn a_clause_s_own_advice_comes_first() {
    let ((_, binary), scratch) = (account(), Scratch::new());
    let text = "contract update: account_balance account_set_balance <- account_set_balance {\n\
                advice \"Use account_add\"; }";
    let outcome = check(&scratch.write("c.contract", text), &binary, &[]);
    outcome.assert_says(1, &["fix: Use account_add. Otherwise, in deposit, hold one lock"]);
    assert!(!outcome.stdout.contains('{'), "{outcome:#?}");
}

/// Checks the program of `known_races.c`, and gives the status, the functions of the findings and
/// how many were suppressed.
fn check_known_races(text: &str) -> (i32, Vec<Value>, Value) {
    let (binary, scratch) = (program("programs/known_races.c", BUILDS[1]).build(), Scratch::new());
    let outcome = check_json(&scratch.write("c.contract", text), &binary, &["--strict"]);
    let findings = outcome.findings();
    let mut functions: Vec<_> =
        findings.iter().map(|own| own["scope"]["function"].clone()).collect();
    functions.sort_by_key(Value::to_string);
    (outcome.status, functions, outcome.summary()["suppressed"].clone())
}

#[test]
fn a_suppression_fits_a_function_a_caller_a_file_or_the_module_on_either_side() {
    let clause = "contract update: till_read till_write <- till_empty;";
    for (within, left) in [
        ("in \"nothing\"", &["fee", "refund"][..]),
        ("in \"ref*\"", &["fee"]),
        ("in main", &[]),
        ("in collector", &[]),
        ("in \"programs/known_*.c\"", &[]),
        ("in known_races", &[]),
        ("", &[]),
    ] {
        let (status, functions, suppressed) =
            check_known_races(&format!("{clause} suppress update {within} because \"known\";"));
        assert_eq!(functions, left, "{within}");
        assert_eq!((status, suppressed), (left.len().min(1) as i32, (2 - left.len()).into()));
    }
}

#[test]
fn a_suppressed_spoiler_hides_no_other() {
    let scratch = Scratch::new();
    let source = scratch.write(
        "three.c",
        "#include <pthread.h>\n\
         void get(void) {} void set(void) {} void clear(void) {}\n\
         void *known(void *p) { clear(); return p; }\n\
         void *fresh(void *p) { clear(); return p; }\n\
         int main(void) { pthread_t t;\n\
           pthread_create(&t, 0, known, 0); pthread_create(&t, 0, fresh, 0); get(); set(); }\n",
    );
    let binary = program(source.to_str().unwrap(), BUILDS[0]).build();
    for (hidden, shown) in [("known", "fresh"), ("fresh", "known")] {
        let text =
            format!("contract c: get() set() <- clear(); suppress c in {hidden} because \"x\";");
        let outcome = check_json(&scratch.write("c.contract", text), &binary, &[]);
        assert_eq!(outcome.findings()[0]["spoiler"]["thread"], shown, "{outcome:#?}");
    }
}

#[test]
fn the_printed_line_suppresses_a_guarded_call() {
    let (binary, scratch) = (program("programs/known_races.c", BUILDS[1]).build(), Scratch::new());
    let clause = "guarded read: till_read() by mutex;";
    let line = "suppress read in \"fee\" because \"TODO: say why\";";
    check(&scratch.write("c.contract", clause), &binary, &[]).assert_says(1, &[line]);
    assert_eq!(
        check_known_races(&format!("{clause} {line}")),
        (1, vec!["refund".into()], 1.into())
    );
}

#[test]
fn a_clause_that_is_switched_off_needs_neither_its_functions_nor_its_lock() {
    for clause in ["contract c: gone away <- too;", "guarded c: till_read() by no_such_lock;"] {
        let text = format!("{clause} suppress c because \"removed\";");
        assert_eq!(check_known_races(&text), (0, Vec::new(), 0.into()));
    }
}
