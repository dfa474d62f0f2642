//! `within`, in runs and replays.

use crate::{
    scene::{program, watch},
    script::{assert_results, result},
    support::{Outcome, Scratch, contractmon},
};

const LOOKUP: &str = "fn set_has(ptr) -> i32;
    contract c: 1 = set_has(S) set_get(S) <- set_put(S) { within \"serve_*\"; }";
const SHORT: &str = "contract c: has(S) get(S) <- put(S) { within \"serve*\" | handle; }";
const NO_TARGET: &str = "not";

#[test]
fn only_calls_of_one_request_are_joined() {
    let scratch = Scratch::new();
    let contract = scratch.write("c.contract", LOOKUP);
    let unbounded = scratch.write("all.contract", LOOKUP.replace("within \"serve_*\";", ""));
    for flags in ["-O0", "-O2"] {
        let binary = program("requests").flags(flags).build();
        for scene in ["one", "nested"] {
            let outcome = watch(&contract, &binary, scene, "bug");
            assert_eq!(result(&outcome), "observed", "{flags} {scene}: {outcome:#?}");
        }
        for scene in ["two", "outside", "longjmp"] {
            let outcome = watch(&contract, &binary, scene, "twin");
            let is_silent = outcome.status == 0 && result(&outcome).starts_with(NO_TARGET);
            assert!(is_silent, "{flags} {scene}: {outcome:#?}");
        }
        assert_eq!(result(&watch(&unbounded, &binary, "two", "bug")), "observed");
    }
}

#[test]
fn a_scope_that_is_missing_or_inlined_is_not_passed_over() {
    let (scratch, binary) = (Scratch::new(), program("requests").flags("-DINLINED").build());
    let outcome = watch(scratch.write("c.contract", LOOKUP), &binary, "outside", "bug");
    assert!(result(&outcome).starts_with("inconclusive: `serve_inline`"), "{outcome:#?}");
    for (name, words) in [("\"answer_*\"", "answer_*"), ("serve_inline", "inlined everywhere")] {
        let contract = scratch.write("c.contract", LOOKUP.replace("\"serve_*\"", name));
        let mut run = contractmon();
        run.args(["run", "-c"]).arg(contract).arg("--").arg(&binary).args(["one", "bug"]);
        Outcome::of(&mut run).assert_says(125, &[words]);
    }
}

#[test]
fn a_scope_bounds_targets_and_nothing_else() {
    let expected = [
        ("1handle( 1has:1 2put:1 1get:1 1handle)", "observed"),
        ("1serve( 1has:1 2serve( 2put:1 2serve) 1get:1", "observed"),
        ("1serve( 1serve( 1has:1 1serve) 2put:1 1handle( 1get:1 1handle) 1serve)", "observed"),
        ("1serve( 1has:1 1get:1 1serve) 2put:1", "predicted"),
        ("1serve( 1has:1 1serve) 2put:1 1serve( 1get:1 1serve)", NO_TARGET),
        ("1serve( 1has:1 1serve! 2put:1 1get:1", NO_TARGET),
        ("2serve( 1has:1 2put:1 1get:1 2serve)", NO_TARGET),
    ];
    assert_results(SHORT, &[], &expected);
}

#[test]
fn a_scope_that_was_not_seen_to_begin_is_a_doubt() {
    let doubt = "since before it was watched";
    let expected = [
        ("attach 1serve( 1has:1 2put:1 1get:1 1serve!", doubt),
        ("attach 1serve( 1has:1 1get:1 1serve!", "clean"),
        ("attach 1serve( 1handle:0( 1has:1 2put:1 1get:1 1handle)", "observed"),
        ("1serve( gap 1has:1 2put:1 1get:1", doubt),
        ("gap 1serve( 1has:1 2put:1 1get:1 1serve)", "observed"),
        ("1has:1 2put:1 1get:1 1serve)", doubt),
        ("1has:1 2put:1 1get:1", "no call of a function that its `within` names"),
    ];
    assert_results(SHORT, &[], &expected);
}

#[test]
fn within_is_refused_where_it_has_no_meaning() {
    for (text, words) in [
        ("serial s: writes f { within g; }", "only a `contract` clause has one"),
        ("drop f(X) { within g; }", "only a `contract` clause has one"),
        ("contract c: f g <- h { within f; }", "cannot be its scope"),
        ("contract c: f g <- h { within a; within b; }", "`within` twice"),
        ("contract c: f g <- h { within a(X); }", "with no arguments"),
        ("contract c: f g <- h { within serve_*; }", "double quotes"),
        ("contract c: f g <- h { within; }", "expected a function"),
    ] {
        let scratch = Scratch::new();
        Outcome::of(contractmon().arg("lint").arg(scratch.write("c.contract", text)))
            .assert_says(2, &[words]);
    }
}
