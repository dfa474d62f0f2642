//! `within`, and a use after another thread's drop.

use crate::{
    harness::{BUILDS, assert_marked_bugs_only, check, program},
    support::{Scratch, fixture},
};

const SOURCE: &str = "check/programs/scopes.c";

#[test]
fn a_target_lies_in_one_call_of_its_scope() {
    assert_marked_bugs_only(SOURCE, &fixture("check/programs/scopes.contract"), &BUILDS);
}

#[test]
fn a_scope_that_the_file_lacks_leaves_the_clause_inconclusive() {
    let scratch = Scratch::new();
    let text = "contract c: set_has(S) set_get(S) <- set_put(S) { within serve_lokup; }";
    let outcome =
        check(&scratch.write("c.contract", text), &program(SOURCE, BUILDS[0]).build(), &[]);
    outcome.assert_says(0, &["inconclusive", "no function `serve_lokup`"]);
}

#[test]
fn a_second_drop_can_spoil_another_threads_new_object() {
    let contract = fixture("check/programs/closed_twice.contract");
    assert_marked_bugs_only("check/programs/closed_twice.c", &contract, &BUILDS);
}
