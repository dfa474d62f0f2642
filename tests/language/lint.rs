//! `contractmon lint`.

use std::process::Command;

use crate::{
    scene::program,
    support::{Outcome, Process, Scratch, contractmon},
};

fn lint(text: &str, flags: &[&str]) -> Outcome {
    let scratch = Scratch::new();
    Outcome::of(contractmon().arg("lint").arg(scratch.write("c.contract", text)).args(flags))
}

#[test]
fn each_mistake_has_its_warning_and_its_mended_twin_has_none() {
    let sync = "sync a: f(Q, I) -> I = g(Q);";
    let chain = "sync a: f(Q) -> g(Q); sync b: g(Q) -> h(Q);";
    for (wanted, before, mistake, mended) in [
        ("duplicate", sync, "sync b: h(A, B) | f(A, B) -> B = g(A);", "sync b: f(A) -> g(A);"),
        (
            "duplicate",
            "serial a: writes f(X) | g(X);",
            "serial b: writes g(Y) | f(Y);",
            "serial b: writes g(Y) reads f(Y);",
        ),
        (
            "duplicate",
            "contract a: f g <- h;",
            "contract b: f(X) g(X) <- h(X);",
            "contract b: g f <- h;",
        ),
        ("contradiction", sync, "sync b: g(Q) -> f(Q);", "sync b: h(Q) | k(Q) -> h(Q) | k(Q);"),
        (
            "contradiction",
            "lock a: f(L) .. g(L);",
            "lock b: shared f(L) .. g(L);",
            "lock b: shared h(L) .. g(L);",
        ),
        ("cycle", chain, "sync b2: h(Q) -> f(Q);", "sync b2: f(Q) -> h(Q);"),
        (
            "used-once",
            "",
            "contract b: f(M, Key) g(M, _) <- h(M);",
            "contract b: f(M, Key) g(M, Key) <- h(M);",
        ),
        ("used-once", "", "guarded b: f(C) by lock;", "guarded b: f(C) by C.lock;"),
        ("unrelated-spoiler", "", "contract b: f(X) g(X) <- h(_);", "contract b: f() g() <- h();"),
        (
            "cannot-match",
            "",
            "contract b: f(X, \"k\") g(X) <- h(X);",
            "fn f(ptr, str); contract b: f(X, \"k\") g(X) <- h(X);",
        ),
        (
            "cannot-match",
            "fn f(str);",
            "contract b: f(K) g(K);",
            "fn g(str); contract b: f(K) g(K);",
        ),
        ("cannot-match", "drop f(X);", "contract b: f g <- h;", "contract b: g h <- f;"),
        (
            "cannot-match",
            "",
            "drop f(X); contract b: f g <- h;",
            "drop f(X, N) { where N == 0; } contract b: f g <- h;",
        ),
        ("used-once", "", "contract b: f(M, N) g(M);", "contract b: f(M, N) g(M) { where N > 0; }"),
        (
            "duplicate",
            "contract a: f g { within x | y; }",
            "contract b: f g { within y | x; }",
            "contract b: f g { within x; }",
        ),
        (
            "duplicate",
            "serial a: writes f(X) { where X > 0; }",
            "serial b: writes f(Y) { where Y > 0; }",
            "serial b: writes f(Y) { where Y < 0; }",
        ),
        (
            "duplicate",
            "sync a: f(Q) -> g(Q) { where Q > 0; }",
            "sync b: f(Q) -> g(Q) { where Q > 0; }",
            "sync b: f(Q) -> g(Q) { where Q < 0; }",
        ),
        (
            "duplicate",
            "serial a: writes \"f*\" { except f1; }",
            "serial b: writes \"f*\" { except f1; }",
            "serial b: writes \"f*\" { except f2; }",
        ),
        (
            "unrelated-spoiler",
            "",
            "contract b: f(X) g(X) <- h(Y) { where Y != 0; }",
            "contract b: f(X) g(X) <- h(Y) { where Y != X; }",
        ),
        (
            "unrelated-spoiler",
            "",
            "contract b: f(X) g(X) <- h(N) { where N & 1; }",
            "contract b: Old = f() g(Old) <- h(N) { where N & 1; }",
        ),
    ] {
        let outcome = lint(&format!("{before}\n{mistake}"), &["--format=json"]);
        let warnings = outcome.lines("warning");
        assert!(outcome.status == 1 && warnings.len() == 1, "{mistake}: {outcome:#?}");
        assert_eq!(warnings[0]["lint"], wanted, "{mistake}");
        assert!(warnings[0]["defined_at"].as_str().unwrap().ends_with("c.contract:2"));
        lint(&format!("{before}\n{mended}"), &[]).assert_says(0, &["0 warnings"]);
    }
}

#[test]
fn text_shows_the_clause_and_a_hint() {
    lint("contract c: f(Map, Key) g(Map, Keys) <- h(Map, Key);", &[])
        .assert_says(1, &["warning[used-once]", "c.contract:1", "^^^", "did you mean `Key`"]);
    lint("sync s: f(Q) <- g(Q);", &[]).assert_says(2, &["c.contract:1", "expected `->`"]);
}

#[test]
fn a_binary_shows_what_each_name_means() {
    let binary = program("atomics").build();
    let flags = ["--format=json", "--binary", binary.to_str().unwrap()];
    let outcome = lint(
        "serial job: writes job_write(J) | pthread_join(J) | getppid(J) reads job_read(J);",
        &flags,
    );
    assert_eq!(outcome.status, 0, "{outcome:#?}");
    let functions = outcome.lines("function");
    let function = |name| functions.iter().find(|line| line["name"] == name).unwrap();
    assert!(function("job_read")["file"].as_str().unwrap().ends_with("/atomics"));
    assert!(function("pthread_join")["file"].as_str().unwrap().contains("libc.so"));
    // The first has no cheap instruction, the second has only cheap callers, and the third a jump.
    let entries =
        ["getppid", "job_read", "pthread_join"].map(|name| function(name)["entry"].clone());
    assert_eq!(entries, ["dear", "cheap", "cheap"]);
    let unmentioned = outcome.lines("unmentioned");
    assert!(unmentioned.iter().any(|line| line["functions"] == serde_json::json!(["job_free"])));
}

#[test]
fn missing_and_inlined_functions_are_warnings() {
    let binary = program("monitor").flags("-Dnoipa=used").build();
    let flags = ["--binary", binary.to_str().unwrap()];
    lint("serial c: writes cache_add(C) reads cache_peak(C);", &flags).assert_says(
        1,
        &[
            "warning[unresolved]",
            "did you mean `cache_peek`",
            "warning[unseen]",
            "inlined at monitor.c:",
        ],
    );
    lint("contract c: cache_add gone <- cache_add;", &flags)
        .assert_says(1, &["warning[cannot-match]"]);
    lint("guarded c: cache_add(C) by C.lokc;", &flags)
        .assert_says(1, &["warning[unresolved]", "lokc"]);
    lint("drop f(X);", &["--binary", "/dev/null"]).assert_says(2, &["/dev/null"]);
}

#[test]
fn a_process_is_read_like_a_binary() {
    let target = Process::start(Command::new(program("monitor").build()).args(["attach", "twin"]));
    target.wait_for("holding");
    lint("guarded peek: cache_peek(C) by C.lock;", &["--pid", &target.pid().to_string()])
        .assert_says(0, &["cache_peek", "monitor+0x", "cache_add"]);
    assert_eq!(target.finish().status, 0);
}

#[test]
fn a_suppression_with_no_effect_is_pointed_out() {
    let clauses = "include \"libc\"; contract lookup: f g <- h; lock big: a() .. b();";
    let lint_with = |lines: &str| lint(&format!("{clauses}\n{lines}"), &[]);
    lint_with("suppress lookup in f because \"x\"; suppress libc_umask because \"x\";")
        .assert_says(0, &["0 warnings"]);
    lint_with("suppress libc_strtk because \"x\";")
        .assert_says(1, &["unknown-clause", "c.contract:2", "did you mean `libc_strtok`"]);
    lint_with("suppress big because \"x\";").assert_says(1, &["is a `lock` clause"]);
    lint_with("suppress lookup in f because \"x\"; suppress lookup because \"x\";")
        .assert_says(1, &["already suppresses this", "1 warning in"]);
}

#[test]
fn a_clause_that_is_switched_off_need_not_fit_the_program() {
    let binary = program("libc").build();
    let text = "include \"libc\"; contract gone: f g <- h; suppress gone because \"removed\";";
    let outcome = lint(text, &["--format=json", "--binary", binary.to_str().unwrap()]);
    assert!(outcome.lines("warning").iter().all(|own| own["contract"] != "gone"), "{outcome:#?}");
    assert!(!outcome.lines("function").is_empty(), "{outcome:#?}");
}
