//! Warnings of text that is likely to be misread, from the commands that watch a program.

use std::process::Command;

use crate::support::{Outcome, Process, Program, Scratch, contractmon};

const MISREAD: &str = "contract c: FOUND = find(Table) add(Table, _, Fast) <- add(Table);";
const CONSTANTS: [&str; 2] = ["const FOUND = 0;", "const Fast = 200;"];

#[track_caller]
fn assert_gives_each_line_once(outcome: &Outcome) {
    assert_eq!(outcome.status, 0, "{outcome:#?}");
    for line in CONSTANTS {
        assert_eq!(outcome.stderr.matches(line).count(), 1, "{line} in {outcome:#?}");
    }
    assert!(!outcome.stderr.contains("const Table"), "{outcome:#?}");
}

#[test]
fn run_gives_the_values_also_through_a_launcher() {
    let (scratch, program) = (Scratch::new(), Program::new("programs/constants.c").build());
    let run = |text: &str, launcher: &[&str]| {
        let contract = scratch.write("c.contract", text);
        Outcome::of(
            contractmon().args(["run", "-c"]).arg(contract).arg("--").args(launcher).arg(&program),
        )
    };
    let direct = run(MISREAD, &[]);
    assert_gives_each_line_once(&direct);
    assert_eq!(direct.stderr.matches("warning: ").count(), 2, "{direct:#?}");
    assert_gives_each_line_once(&run(MISREAD, &["env"]));
    let mended = run(&format!("{}{MISREAD}", CONSTANTS.concat()), &[]);
    assert!(mended.status == 0 && !mended.stderr.contains("warning"), "{mended:#?}");
}

#[test]
fn attach_gives_them_too() {
    let (scratch, program) = (Scratch::new(), Program::new("programs/constants.c").build());
    let target = Process::start(Command::new(program).arg("waiting"));
    target.wait_for("waiting");
    let flags = ["attach", "--duration=0.1", "--pid", &target.pid().to_string(), "-c"];
    let contract = scratch.write("c.contract", MISREAD);
    assert_gives_each_line_once(&Outcome::of(contractmon().args(flags).arg(contract)));
    assert_eq!(target.finish().status, 0);
}

#[test]
fn a_string_that_is_read_as_an_address_is_pointed_out() {
    let (scratch, program) = (Scratch::new(), Program::new("programs/constants.c").build());
    let run = |types: &str| {
        let text = format!("{types} contract c: find(T, \"k\") add(T) <- add(T);");
        Outcome::of(
            contractmon().args(["run", "-c"]).arg(scratch.write("c.contract", text)).arg(&program),
        )
    };
    run("").assert_says(0, &["c.contract:1: a value of `find` is read as a number", "`str`"]);
    let mended = run("fn find(ptr, str);");
    assert!(mended.status == 0 && !mended.stderr.contains("warning"), "{mended:#?}");
}
