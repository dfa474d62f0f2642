//! Live findings on a terminal and as SARIF.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, chown},
    process::Command,
};

use serde_json::Value;

use crate::support::{Outcome, Program, Scratch, contractmon, fixture};

const RUN: &str = "run -c sqlite3";

fn sqlite() -> Program {
    Program::new("programs/sqlite.c").flags("-lsqlite3")
}

#[test]
fn colour_goes_only_to_a_terminal_that_wants_it() {
    let (scratch, program) = (Scratch::new(), sqlite().build());
    let has_colour = |environment: &str, flags: &str, redirection: &str| {
        let tool = env!("CARGO_BIN_EXE_contractmon");
        let line =
            format!("{environment} {tool} {RUN} {flags} -- {} {redirection}", program.display());
        // `script` gives the command a terminal.
        let mut script = Command::new("script");
        script.args(["-qec", &format!(": >file; {line}; cat file"), "/dev/null"]);
        script.env("TERM", "xterm").env_remove("NO_COLOR").env_remove("DEBUGINFOD_URLS");
        let outcome = Outcome::of(script.current_dir(scratch.path("")));
        let report = outcome.stdout.lines().find(|line| line.contains("violation of"));
        report.unwrap_or_else(|| panic!("{outcome:#?}")).contains('\x1b')
    };
    assert!(has_colour("", "", ">/dev/null") && has_colour("NO_COLOR=", "-o -", "2>/dev/null"));
    assert!(!has_colour("NO_COLOR=1", "", "") && !has_colour("TERM=dumb", "", ""));
    assert!(!has_colour("", "", "2>file") && !has_colour("", "-o file", ""));
    assert!(!has_colour("", "-o -", "| cat"));
}

#[test]
fn a_run_writes_sarif_with_the_line_to_fix() {
    let mut run = contractmon();
    run.args(RUN.split(' ')).args(["--format=sarif", "--"]).arg(sqlite().build());
    let outcome = Outcome::of(run.current_dir(fixture("")));
    outcome.assert_says(66, &[]);
    let log: Value = serde_json::from_str(&outcome.stderr).unwrap();
    let place = &log["runs"][0]["results"][0]["locations"][0]["physicalLocation"];
    assert_eq!(place["artifactLocation"]["uri"], "programs/sqlite.c");
    assert_eq!(place["region"]["startLine"], sqlite().line_with("// first"));
}

#[test]
fn under_sudo_only_source_that_the_caller_could_read_is_quoted() {
    const CALLER: u32 = 54_321;
    let scratch = Scratch::new();
    let source = scratch.write("src/a.c", "quoted_line();\n");
    let trace = fs::read_to_string(fixture("traces/interleaved.jsonl")).unwrap();
    let (header, events) = trace.split_once('\n').unwrap();
    let site =
        serde_json::json!({"op": "site", "site": 1, "location": {"file": source, "line": 1}});
    let events = events.replace("\"args\"", "\"site\":1,\"args\"");
    let trace = scratch.write("t.jsonl", format!("{header}\n{site}\n{events}"));
    fs::set_permissions(scratch.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    for (directory_mode, file_mode, owner, is_quoted) in [
        (0o755, 0o644, 0, true),
        (0o755, 0o600, CALLER, true),
        (0o755, 0o640, 0, false),
        (0o700, 0o644, 0, false),
    ] {
        fs::set_permissions(scratch.path("src"), PermissionsExt::from_mode(directory_mode))
            .unwrap();
        fs::set_permissions(&source, PermissionsExt::from_mode(file_mode)).unwrap();
        chown(&source, Some(owner), None).unwrap();
        let mut replay = contractmon();
        replay.args(["replay", "-c"]).arg(fixture("traces/interleaved.contract")).arg(&trace);
        let outcome = Outcome::of(replay.env("SUDO_UID", CALLER.to_string()));
        outcome.assert_says(1, &["at a.c:1"]);
        assert_eq!(outcome.stdout.contains("quoted_line"), is_quoted, "{outcome:#?}");
    }
}
