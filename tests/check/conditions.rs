//! `where`, `const` and `except` in `check`.

use crate::{
    harness::{BUILDS, assert_marked_bugs_only, check_json, last_call, program},
    programs::contract_of,
};

const SOURCE: &str = "check/programs/conditions.c";

#[test]
fn constants_and_string_literals_rule_calls_out() {
    assert_marked_bugs_only(SOURCE, &contract_of(SOURCE), &BUILDS);
}

#[test]
fn a_value_that_is_not_known_leaves_a_finding_possible() {
    let outcome = check_json(&contract_of(SOURCE), &program(SOURCE, BUILDS[1]).build(), &[]);
    let mut findings = outcome.findings();
    findings.sort_by_key(|finding| last_call(finding)["location"]["line"].as_u64());
    let certainties: Vec<_> = findings.iter().map(|finding| &finding["certainty"]).collect();
    assert_eq!(certainties, ["certain", "certain", "possible", "certain", "certain", "certain"]);
}
