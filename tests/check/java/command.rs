//! Scopes, reports and contracts on Java programs, and the commands `infer` and `lint`.

use std::path::Path;

use super::harness::{Twin, compile, package, places, run};
use crate::support::{Outcome, Program, Scratch, contractmon};

fn with_contract(text: &str, flags: &[&str], input: &Path) -> Outcome {
    let scratch = Scratch::new();
    let contract = scratch.write("own.contract", text);
    run("check", &[&["-c", contract.to_str().unwrap()], flags].concat(), input)
}

fn lint(text: &str, binary: Option<&Path>) -> Outcome {
    let scratch = Scratch::new();
    let mut command = contractmon();
    command.arg("lint").arg(scratch.write("own.contract", text));
    Outcome::of(command.args(binary.into_iter().flat_map(|path| [Path::new("--binary"), path])))
}

#[test]
fn each_wider_scope_follows_a_sequence_further() {
    let scopes =
        [&["--scope", "function"][..], &[], &["--entry", "library.Library.*"]].map(|flags| {
            let outcome = run(
                "check",
                &[flags, &["--format", "json"]].concat(),
                package("Library", Twin::Buggy),
            );
            (outcome.summary()["scope"].as_str().unwrap().to_owned(), outcome.findings().len())
        });
    assert_eq!(
        scopes,
        [("function", 1), ("unit", 2), ("program", 3)]
            .map(|(scope, count)| (scope.to_owned(), count))
    );
}

#[test]
fn a_report_names_lines_fields_and_threads() {
    run("check", &[], package("Local", Twin::Buggy)).assert_says(
        1,
        &[
            "local.Local.Cell.getValue at Local.java:",
            "holding lock Local.CELL",
            "in thread local.Local.increment",
        ],
    );
}

#[test]
fn sarif_points_at_the_source_and_a_baseline_hides_what_it_has() {
    let (scratch, buggy) = (Scratch::new(), package("Account", Twin::Buggy));
    let sarif: serde_json::Value =
        serde_json::from_str(&run("check", &["--format", "sarif"], &buggy).stdout).unwrap();
    let place = &sarif["runs"][0]["results"][0]["locations"][0]["physicalLocation"];
    assert_eq!(place["artifactLocation"]["uri"], "account/Account.java");

    let baseline = scratch.write("old.jsonl", run("check", &["--format", "json"], &buggy).stdout);
    let flags = ["--baseline", baseline.to_str().unwrap()];
    run("check", &flags, &buggy).assert_says(0, &[]);
    run("check", &flags, package("Local", Twin::Buggy)).assert_says(1, &[]);
}

#[test]
fn a_name_covers_a_call_by_its_receivers_class_and_its_signature() {
    let pack = package("Pack", Twin::Buggy);
    let count = |class: &str, put: &str| {
        let text = format!(
            "contract own: null = {class}.get(M, K) \"{class}.{put}\"(M, K) <- {class}.put(M, K) {{ together; }}"
        );
        places(&with_contract(&text, &["--format", "json"], &pack).findings()).len()
    };
    assert_eq!(count("java.util.Map", "put"), 3);
    assert_eq!(count("java.util.concurrent.ConcurrentHashMap", "put(Object, Object)"), 2);
    assert_eq!(count("java.util.Map", "put(_, mutable)"), 1);
    assert_eq!(count("java.util.Map", "put(int)"), 0);
}

#[test]
fn a_receiver_of_unknown_class_keeps_a_clause_from_being_clean() {
    let source = "public class Open { public void add(java.util.Map<String, Object> map) { if (map.get(\"\") == null) { map.put(\"\", new Object()); } } }";
    let classes = compile(&[(Path::new("Open.java"), source.to_owned())]);
    run("check", &["-c", "java"], classes)
        .assert_says(0, &["the class of the receiver is unknown", "Open.java:1"]);
}

#[test]
fn a_guarded_clause_names_a_monitor_a_field_or_a_static_lock() {
    let guarded = |call: &str, lock: &str, program: &str, twin| {
        with_contract(
            &format!("guarded own: {call} by {lock};"),
            &["--format", "json"],
            &package(program, twin),
        )
    };
    let unguarded =
        |outcome: Outcome| outcome.findings().iter().filter(|own| own["contract"] == "own").count();
    for (call, lock, program) in [
        ("allocatevector.AllocateVector.Blocks.markUsed(B)", "B", "AllocateVector"),
        ("knight.Knight.Board.setBest(_)", "knight.Knight.LOCK", "Knight"),
        (
            "underreporting.UnderReporting.Counter.add(_)",
            "underreporting.UnderReporting.class",
            "UnderReporting",
        ),
    ] {
        let [buggy, fixed] =
            [Twin::Buggy, Twin::Fixed].map(|twin| unguarded(guarded(call, lock, program, twin)));
        assert_eq!(buggy, fixed + 1, "{lock}");
    }
    guarded("knight.Knight.Board.setBest(B)", "B.lock", "Knight", Twin::Buggy)
        .assert_says(2, &["no lock `B.lock`"]);
}

#[test]
fn a_wrong_name_or_annotation_is_an_error() {
    let typo = "contract own: habits.Habbits.add(A) habits.Habbits.add(A);";
    let (scratch, habits) = (Scratch::new(), package("Habits", Twin::Buggy));
    Outcome::of(
        contractmon().args(["check", "-c"]).arg(scratch.write("own.contract", typo)).arg(habits),
    )
    .assert_says(2, &["no function `habits.Habbits.add`", "`habits.Habits.add`"]);
    let source = "@interface Contract { String clauses(); } @Contract(clauses = \"size remvoe(_);\") class Bag { int size() { return 0; } void remove(int at) { } }";
    let classes = compile(&[(Path::new("Bag.java"), source.to_owned())]);
    run("check", &[], classes)
        .assert_says(2, &["@Contract of Bag", "no method `remvoe`", "`remove`"]);
}

#[test]
fn infer_proposes_clauses_with_which_check_finds_the_forgotten_lock() {
    let habits = package("Habits", Twin::Buggy);
    let proposed = run("infer", &[], &habits);
    proposed.assert_says(
        0,
        &[
            "habits.Habits.Stock.count(X) habits.Habits.Stock.setCount(X) <-",
            "java.util.Map.containsKey(X, K) java.util.Map.put(X, K)",
        ],
    );
    assert!(!proposed.stdout.contains("label"), "{proposed:#?}");
    with_contract(&proposed.stdout, &[], &habits).assert_says(1, &["in habits.Habits.forgetful"]);
}

#[test]
fn lint_shows_what_names_mean_in_classes_and_warns_of_those_that_mean_nothing() {
    let habits = package("Habits", Twin::Buggy);
    let clause = "contract own: habits.Habits.Stock.count(S) habits.Habits.Stock.setCount(S) <- habits.Habits.Stock.setCount(S);";
    lint(clause, Some(&habits)).assert_says(
        0,
        &["habits.Habits.Stock.setCount(int)", "Habits.java:", "called in 3 places"],
    );
    lint(&clause.replace("Stock.count", "Stock.cuont"), Some(&habits)).assert_says(
        1,
        &["warning[unresolved]", "`habits.Habits.Stock.count`", "warning[cannot-match]"],
    );
}

#[test]
fn lint_takes_java_contracts_as_they_are_and_leaves_them_out_of_native_code() {
    let text = "include \"java\";
        contract wide: a.B.c(A, B, C, D, E, F, G, H, \"text\") a.B.d(A, B, C, D, E, F, G, H) <- a.B.d(A);
        class demo.Buffer { protects count; invariant 0 <= count && count <= capacity; }";
    lint(text, None).assert_says(0, &["0 warnings"]);
    let native = Program::new("check/benchmarks/local.c").build();
    lint(text, Some(&native)).assert_says(0, &["left out, as they are about Java: wide"]);
}
