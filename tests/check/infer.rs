//! `contractmon infer`.

use crate::{
    harness::{BUILDS, check_json, last_call, program},
    support::{Outcome, Scratch, contractmon},
};

const SOURCE: &str = "check/programs/habits.c";

#[test]
fn habits_become_a_contract_that_finds_the_lapse() {
    for build in BUILDS {
        let (program, scratch) = (program(SOURCE, build), Scratch::new());
        let (binary, contract) = (program.build(), scratch.path("habits.contract"));
        Outcome::of(contractmon().arg("infer").arg(&binary).arg("-o").arg(&contract))
            .assert_says(0, &[]);
        let text = std::fs::read_to_string(&contract).unwrap();
        let clauses: Vec<_> = text.lines().filter(|line| line.starts_with("contract")).collect();
        let expected = [
            "contract cell_get_then_cell_set: cell_get(X) cell_set(X) <- cell_set(X);",
            "contract cell_open_then_cell_close: cell_open(X) cell_close(X) <- cell_close(X);",
        ];
        assert_eq!(clauses, expected, "{text}");
        let lapse = program.line_with("forgotten");
        assert!(
            text.contains(&format!(
                "# Not locked: habits.c:{lapse}, then habits.c:{lapse}, in forgetful"
            )),
            "{text}"
        );
        assert_eq!(text.matches("# Locked: ").count(), 5, "{text}");

        Outcome::of(contractmon().arg("lint").arg(&contract)).assert_says(0, &[]);
        let findings = check_json(&contract, &binary, &[]).findings();
        assert!(findings.iter().any(|finding| last_call(finding)["location"]["line"] == lapse));
        let twin = program.flags("-DFIXED").build();
        check_json(&contract, &twin, &[]).assert_says(0, &[]);
    }
}

#[test]
fn a_program_with_no_habits_gets_no_file() {
    let binary = program("check/benchmarks/coord03.c", BUILDS[1]).build();
    let outcome = Outcome::of(contractmon().arg("infer").arg(binary));
    outcome.assert_says(0, &["nothing to propose"]);
    assert_eq!(outcome.stdout, "");
}
