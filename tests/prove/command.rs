//! The command's flags, reports and errors.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use serde_json::{Value, json};

use crate::{
    compile, entry, prove,
    support::{Outcome, Scratch},
};

const COUNTER: &str = "package demo;
public class Counter {
    private int count;
    public synchronized void add(boolean twice) {
        count += twice ? 2 : 1;
    }
    public synchronized int get() { return count; }
}
class Plain { int unguarded; }
";
const NOT_NEGATIVE: &str = "protects count; invariant count >= 0;";
const JSON: &[&str] = &["--format", "json"];

struct Counter {
    scratch: Scratch,
    classes: PathBuf,
}

impl Counter {
    fn new() -> Self {
        let scratch = Scratch::new();
        let classes = scratch.path("classes");
        compile(&[scratch.write("Counter.java", COUNTER)], &classes);
        Self { scratch, classes }
    }

    fn prove(&self, flags: &[&str], block: &str) -> Outcome {
        let contract = format!("class demo.Counter {{\n{block}\n}}\n");
        prove(flags, Some(&self.scratch.write("counter.contract", contract)), &self.classes)
    }

    /// A solver that passes the first trivial query, and does `reaction` at each later one.
    fn fake_solver(&self, reaction: &str) -> String {
        let script = format!(
            "#!/bin/sh\nwhile read -r line; do case $line in\n\
             *'(assert false)'*) echo unsat;;\n*check-sat*) {reaction};;\n\
             '(echo'*) echo end-of-reply;;\nesac; done\n"
        );
        let path = self.scratch.write("solver", script);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path.display().to_string()
    }
}

#[test]
fn a_failure_has_its_line_and_a_counterexample() {
    let counter = Counter::new();
    let outcome = counter.prove(JSON, NOT_NEGATIVE);
    let [finding] = &outcome.findings()[..] else { panic!("{outcome:#?}") };
    assert_eq!(
        (&finding["result"], &finding["obligation"]),
        (&json!("refuted"), &json!("invariant"))
    );
    assert_eq!(
        finding["location"],
        json!({"file": "demo/Counter.java", "line": 6, "function": "demo.Counter.add"})
    );
    let example = &finding["counterexample"];
    let count = |when: &str| example[when]["count"].as_str().unwrap().parse::<i32>().unwrap();
    let step = if example["arguments"]["twice"] == "true" { 2 } else { 1 };
    assert!(count("fields_at_acquire") >= 0 && count("fields") < 0, "{example}");
    assert_eq!(count("fields_at_acquire").wrapping_add(step), count("fields"));
    assert_eq!(entry(&outcome, "demo.Counter")["verdict"], "violated");

    let words = ["refuted: demo.Counter", "Counter.java:6", "counter.contract:2", "twice = "];
    counter.prove(&[], NOT_NEGATIVE).assert_says(1, &words);
    let sarif: Value =
        serde_json::from_str(&counter.prove(&["--format", "sarif"], NOT_NEGATIVE).stdout).unwrap();
    assert_eq!(
        sarif["runs"][0]["results"][0]["locations"][0]["physicalLocation"]["region"]["startLine"],
        6
    );

    let baseline = counter.scratch.write("baseline.jsonl", &outcome.stdout);
    let flags = ["--baseline", baseline.to_str().unwrap()];
    counter.prove(&flags, NOT_NEGATIVE).assert_says(0, &["REFUTED", "1 finding in the baseline"]);
    counter.prove(&flags, "invariant count < 5;").assert_says(1, &["count < 5"]);
}

#[test]
fn assumptions_and_proposals_are_reported() {
    let counter = Counter::new();
    counter
        .prove(&["--assume-no-overflow"], NOT_NEGATIVE)
        .assert_says(0, &["--assume-no-overflow was used"]);
    let outcome = prove(&[], None, &counter.classes);
    outcome
        .assert_says(0, &["1 proved", "protects count by this;  # proposed: held at 3 of 3 uses"]);
    assert!(!outcome.stdout.contains("overflow"));
    prove(&["--class", "demo.*"], None, &counter.classes).assert_says(0, &["2 proved"]);
    prove(&["--class", "Gone"], None, &counter.classes).assert_says(2, &["--class Gone fits none"]);
    prove(&[], None, &counter.classes.join("demo/Plain.class"))
        .assert_says(2, &["nothing to prove"]);
    prove(&[], None, &counter.scratch.write("bad.class", "text")).assert_says(2, &["bad.class"]);
}

#[test]
fn a_solver_that_gives_no_answer_proves_nothing() {
    let counter = Counter::new();
    counter
        .prove(&["--solver", "/nowhere/z3"], "")
        .assert_says(2, &["/nowhere/z3", "apt install z3"]);
    for (reaction, reason) in [
        ("echo unknown", "could not decide"),
        ("exit", "stopped without an answer"),
        ("echo '(error \"broken\")'; echo unsat", "the solver answered"),
        ("sleep 1; echo unknown", "timed out after 900ms"),
    ] {
        let solver = counter.fake_solver(reaction);
        let flags = ["--assume-no-overflow", "--timeout", "900ms", "--solver", &solver];
        counter.prove(&flags, NOT_NEGATIVE).assert_says(1, &["NOT PROVED", reason]);
    }
    let flags = ["--strict", "--solver", &counter.fake_solver("echo unknown")];
    counter.prove(&flags, NOT_NEGATIVE).assert_says(2, &["--strict: demo.Counter is inconclusive"]);
}

#[test]
fn a_wrong_block_is_an_error_at_its_place() {
    let counter = Counter::new();
    let deep = format!("invariant {}true{};", "(".repeat(5000), ")".repeat(5000));
    for (block, message) in [
        ("protect count;", "expected an item of a class block"),
        ("protects cuont;", "has no field `cuont`"),
        ("protects count by lock;", "the lock `lock` is not a field"),
        ("invariant count + 1;", "expected a boolean, found int"),
        ("invariant count == null;", "cannot be compared"),
        ("invariant count >= old(count);", "there is no earlier state here"),
        ("invariant get() >= 0;", "no predicate or pure method `get`"),
        ("method remove { ensures true; }", "declares no such method"),
        ("method add { loop { invariant true; } }", "has no loop 1"),
        ("method add { requires twice || locked(this); }", "`locked` cannot stand here"),
        ("method add { share new Counter; }", "has no call of `Counter`"),
        (&deep, "too long"),
    ] {
        counter.prove(&[], block).assert_says(2, &[message, "counter.contract:2"]);
    }
    let contract = counter.scratch.write("other.contract", "class app.Counter { }");
    prove(&[], Some(&contract), &counter.classes).assert_says(2, &["did you mean demo.Counter?"]);
}
