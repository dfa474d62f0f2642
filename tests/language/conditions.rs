//! `const`, `where` and `except`: on a real program, by `replay`, and in `lint`.

use serde_json::{Value, json};

use crate::{
    reference::run_examples,
    scene::{program, watch},
    support::{Outcome, Scratch, contractmon},
};

/// `contract` reports the scene's bug and not its twin, which `naive` would accuse.
#[track_caller]
fn assert_tells_apart(scene: &str, verdict: &str, contract: &str, naive: &str) {
    let (scratch, built) = (Scratch::new(), program("conditions").build());
    let [contract, naive] =
        [("right", contract), ("naive", naive)].map(|(name, text)| scratch.write(name, text));
    let bug = watch(&contract, &built, scene, "bug");
    assert!(bug.status == 66 && bug.verdicts() == [verdict], "{bug:#?}");
    let twin = watch(&contract, &built, scene, "twin");
    assert!(twin.status == 0 && twin.summary()["doubts"] == 0, "{twin:#?}");
    assert_eq!(watch(&naive, &built, scene, "twin").status, 66);
}

#[test]
fn a_null_object_is_no_object() {
    let contract = "serial c: writes h_copy(H) { where H != null; }";
    assert_tells_apart("null", "c predicted", contract, "serial c: writes h_copy(H);");
}

#[test]
fn functions_that_take_no_object_are_left_out_of_a_glob() {
    let contract = "serial c: writes \"h_*\"(H) { except h_strerror | \"h_*escape\"; }";
    assert_tells_apart("except", "c predicted", contract, "serial c: writes \"h_*\"(H);");
}

#[test]
fn an_absolute_path_does_not_depend_on_the_directory() {
    let clause =
        "fn chdir(str); fn open(str); contract c: chdir(\"/usr\") chdir(\"/dev\") <- open(Path)";
    let contract = format!("{clause} {{ where !(Path matches \"/*\"); }}");
    assert_tells_apart("path", "c observed", &contract, &format!("{clause};"));
}

#[test]
fn a_constant_gives_an_enumerator_its_value() {
    let naive = "contract c: FOUND = find() add() <- add();";
    assert_tells_apart("enum", "c observed", &format!("{naive} const FOUND = 0;"), naive);
}

#[test]
fn the_debug_information_says_whether_a_number_has_a_sign() {
    for (scene, condition) in [("signed", "N >= 0"), ("unsigned", "N > 1")] {
        let clause = format!("serial c: writes use_{scene}(N)");
        let contract = format!("{clause} {{ where {condition}; }}");
        assert_tells_apart(scene, "c predicted", &contract, &format!("{clause};"));
    }
}

#[test]
fn a_condition_is_held_against_the_types_that_the_program_has() {
    let scratch = Scratch::new();
    let run = |text: &str, flags: &str| {
        let mut command = contractmon();
        command.args(["run", "-c"]).arg(scratch.write("c.contract", text)).arg("--");
        Outcome::of(
            command.arg(program("conditions").flags(flags).build()).args(["signed", "twin"]),
        )
    };
    run("serial c: writes h_copy(H) { where H matches \"a*\"; }", "")
        .assert_says(125, &["`H` in `h_copy` is read as a number", "the type `str`"]);
    run("serial c: writes use_unsigned(N) { where N != -1; }", "").assert_says(0, &["is never -1"]);
    let clause = "serial c: writes use_signed(N) { where N >= 0; }";
    assert!(run(clause, "-g0").stderr.contains("its width is unknown"));
    let typed = run(&format!("fn use_signed(i32); {clause}"), "-g0");
    assert!(typed.status == 0 && !typed.stderr.contains("width"), "{typed:#?}");
}

#[test]
fn a_function_that_is_left_out_is_not_resolved() {
    let scratch = Scratch::new();
    let text =
        "fn \"h_*\"(ptr); serial c: writes \"h_*\"(H) { except h_strerror | \"h_*escape\"; }";
    let mut command = contractmon();
    command.args(["lint", "--format=json"]).arg(scratch.write("c.contract", text));
    let outcome = Outcome::of(command.arg("--binary").arg(program("conditions").build()));
    let functions = outcome.lines("function");
    let mut names: Vec<_> = functions.iter().map(|line| line["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["h_copy", "h_set"]);
    assert_eq!(functions[0]["named_by"], json!(["h_*"]));
    assert!(outcome.status == 0 && !outcome.stdout.contains("h_strerror"), "{outcome:#?}");
}

#[test]
fn exceptions_that_leave_out_nothing_or_everything_in_a_program_are_pointed_out() {
    for (except, words) in [
        ("h_strerorr", "did you mean `h_strerror`"),
        ("\"h_s*\" | h_copy | h_unescape", "but for any after `except`"),
    ] {
        let (scratch, text) =
            (Scratch::new(), format!("serial c: writes \"h_*\" {{ except {except}; }}"));
        let mut command = contractmon();
        command.arg("lint").arg(scratch.write("c.contract", text)).arg("--binary");
        Outcome::of(command.arg(program("conditions").build())).assert_says(1, &[words]);
    }
}

#[test]
fn lint_knows_what_a_condition_adds() {
    let lints = |text: &str| {
        let scratch = Scratch::new();
        let outcome = Outcome::of(
            contractmon().args(["lint", "--format=json"]).arg(scratch.write("c", text)),
        );
        assert!(outcome.status < 2, "{outcome:#?}");
        outcome.lines("warning").iter().map(|line| line["lint"].to_string()).collect::<String>()
    };
    for (text, wanted) in [
        ("contract c: f() g() <- h(Mode) { where Mode & 2; }", ""),
        ("contract c: f(A) g(A) <- h(B) { where A != B; }", ""),
        ("serial a: writes f(X) { where X > 1; } serial b: writes f(X) { where X > 2; }", ""),
        (
            "serial a: writes f(X) { where X > 1; } serial b: writes f(Y) { where Y > 1; }",
            "duplicate",
        ),
        ("sync a: f(Q) -> g(Q) { where Q > 1; } sync b: f(Q) -> g(Q) { where Q < 1; }", ""),
        ("serial a: writes f(X) { where X matches \"a*\"; }", "cannot-match"),
    ] {
        assert_eq!(lints(text).trim_matches('"'), wanted, "{text}");
    }
}

/// The first clause's verdict. A step is a whole call such as `1:f[8,"a",null]`, by thread 1, with
/// an unreadable third argument.
fn verdict(contract: &str, steps: &str) -> Value {
    let mut trace = json!({"format": "contractmon-trace", "version": 1}).to_string();
    for step in steps.split_whitespace() {
        let (tid, call) = step.split_once(':').unwrap();
        let (name, arguments) = call.split_at(call.find('[').unwrap());
        let call = format!(r#""tid":{tid},"fn":"{name}""#);
        trace += &format!("\n{{{call},\"op\":\"enter\",\"args\":{arguments}}}");
        trace += &format!("\n{{{call},\"op\":\"exit\",\"ret\":0}}");
    }
    let scratch = Scratch::new();
    let mut command = contractmon();
    command.args(["replay", "--format=json", "-c"]).arg(scratch.write("c.contract", contract));
    let outcome = Outcome::of(command.arg(scratch.write("trace.jsonl", trace + "\n")));
    outcome.summary()["contracts"][0]["verdict"].clone()
}

#[track_caller]
fn assert_verdicts(contract: &str, cases: &[(&str, &str)]) {
    for (steps, wanted) in cases {
        assert_eq!(verdict(contract, steps), *wanted, "{steps}");
    }
}

#[test]
fn a_call_that_is_ruled_out_neither_continues_nor_breaks_an_instance() {
    assert_verdicts(
        "fn seek(i32, i32); contract c: seek(F, To) read(F) <- move(F) { where F >= 0 && To != 0; }
        lock l: take() .. give();",
        &[
            ("1:seek[3,1] 2:move[3] 1:seek[3,0] 1:read[3]", "violated"),
            ("1:seek[3,0] 2:move[3] 1:read[3]", "not_run"),
            ("1:seek[4294967295,1] 2:move[-1] 1:read[-1]", "not_run"),
            // One that fits breaks it, whatever its own `To`.
            ("1:seek[3,1] 2:move[3] 2:give[] 1:take[] 1:seek[3,2] 1:read[3]", "clean"),
            ("1:seek[3,null] 2:move[3] 1:read[3]", "inconclusive"),
            ("1:seek[3,1] 1:seek[-1,null] 1:read[3]", "clean"),
        ],
    );
}

#[test]
fn a_condition_holds_back_only_the_alternatives_that_have_its_variables() {
    assert_verdicts(
        "contract c: a() b() <- x() | y(Path, Flags) { where Path matches \"/*\" || Flags & 1; }",
        &[
            ("1:a[] 2:x[] 1:b[]", "violated"),
            ("1:a[] 2:y[\"p\",2] 1:b[]", "clean"),
            ("1:a[] 2:y[null,1] 1:b[]", "violated"),
            ("1:a[] 2:y[null,2] 1:b[]", "inconclusive"),
            ("1:a[] 2:y[4096,2] 1:b[]", "inconclusive"),
        ],
    );
}

#[test]
fn a_later_spoiler_with_other_values_does_not_hide_an_earlier_one() {
    let many = format!("1:a[1] {} 1:b[1]", "2:x[1] ".repeat(200));
    assert_verdicts(
        "contract c: a(A) b(A) <- x(B) { where A != B; }",
        &[("1:a[1] 2:x[2] 2:x[1] 1:b[1]", "violated"), (&many, "clean")],
    );
}

#[test]
fn a_condition_chooses_the_calls_that_describe_the_program() {
    let serial = "serial s: writes w(X);";
    assert_verdicts(
        &format!("{serial} drop release(Flags, X) {{ where Flags & 1; }}"),
        &[("1:w[8] 1:release[3,8] 2:w[8]", "clean"), ("1:w[8] 1:release[2,8] 2:w[8]", "violated")],
    );
    assert_verdicts(
        "guarded g: w(L, N) by L { where N > 0; } lock l: take(L, Mode) .. give(L) { where Mode & 2; }",
        &[("1:w[8,0] 1:take[8,3] 1:w[8,1]", "clean"), ("1:take[8,1] 1:w[8,1]", "violated")],
    );
    assert_verdicts(
        &format!("{serial} sync h: send(Q, N) -> receive(Q) {{ where N > 0; }}"),
        &[
            ("1:w[8] 1:send[4,1] 2:receive[4] 2:w[8]", "clean"),
            ("1:w[8] 1:send[4,0] 2:receive[4] 2:w[8]", "violated"),
        ],
    );
}

#[test]
fn the_examples_in_the_manual_give_their_reports() {
    assert_eq!(run_examples(include_str!("../../docs/conditions.md")), 4);
}
