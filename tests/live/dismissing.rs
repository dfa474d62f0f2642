//! Known findings can be dismissed, and are still counted.

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

use crate::support::{Outcome, Process, Program, Scratch, contractmon};

const CLAUSE: &str = "contract update: till_read till_write <- till_empty;";

/// The program with two bugs, its contract, and a place for other files.
struct Shop {
    scratch: Scratch,
    program: PathBuf,
}

impl Shop {
    fn new(flags: &str) -> Self {
        let scratch = Scratch::new();
        scratch.write("shop.contract", CLAUSE);
        Self { scratch, program: Program::new("programs/known_races.c").flags(flags).build() }
    }

    /// A subcommand that has the contract, and `more` in a file of its own.
    fn command(&self, subcommand: &str, more: &str) -> Command {
        let mut command = contractmon();
        command.current_dir(self.scratch.path("")).args([subcommand, "--format=json"]);
        command.args(["-c", "shop.contract", "-c"]).arg(self.scratch.write("more.contract", more));
        command
    }

    fn run(&self, more: &str, flags: &[&str], bugs: &str) -> Outcome {
        Outcome::of(self.command("run", more).args(flags).arg("--").arg(&self.program).arg(bugs))
    }

    fn attach(&self, more: &str, flags: &[&str], bugs: &str) -> Outcome {
        let program = Process::start(Command::new(&self.program).arg(bugs));
        program.wait_for("ready");
        let mut attach = self.command("attach", more);
        attach.args(flags).args(["--budget=off", "--pid", &program.pid().to_string()]);
        let monitor = Process::start(&mut attach);
        monitor.wait_for("attached to");
        assert_eq!(program.finish().status, 0);
        monitor.finish()
    }
}

/// The status and the functions of the findings are these, and some violations were suppressed.
#[track_caller]
fn assert_left(outcome: &Outcome, status: i32, functions: &[&str]) {
    let found: Vec<Value> = outcome.findings().iter().map(|own| own["function"].clone()).collect();
    assert!(outcome.status == status && found == functions, "{outcome:#?}");
    assert!(outcome.summary()["suppressed"].as_u64().unwrap() > 0, "{outcome:#?}");
}

#[test]
fn the_line_that_a_finding_prints_suppresses_it_and_no_other() {
    let shop = Shop::new("");
    let known = shop.run("", &[], "1");
    assert_eq!((known.status, known.findings().len()), (66, 1), "{known:#?}");
    let line = known.findings()[0]["suppress"].as_str().unwrap().to_owned();
    assert_left(&shop.run(&line, &["--strict"], "1"), 0, &[]);
    assert_left(&shop.run(&line, &[], "2"), 66, &["fee"]);

    let twin = Shop::new("-DFIXED").run(&line, &[], "2");
    twin.assert_clean();
    assert_eq!(twin.summary()["suppressed"], 0);
}

#[test]
fn a_baseline_survives_a_rebuild_and_leaves_new_findings() {
    let mut shop = Shop::new("");
    assert_eq!(shop.run("", &["--output=known.jsonl"], "1").status, 66);
    shop.program = Shop::new("-DMOVED -O1").program;
    let baseline = "--baseline=known.jsonl";
    assert_left(&shop.run("", &[baseline], "1"), 0, &[]);
    assert_left(&shop.attach("", &[baseline], "1"), 0, &[]);
    assert_left(&shop.run("", &[baseline, "--record=trace.jsonl"], "2"), 66, &["fee"]);
    let replayed = Outcome::of(shop.command("replay", "").args([baseline, "trace.jsonl"]));
    assert_left(&replayed, 1, &["fee"]);
}

#[test]
fn a_report_serves_as_a_baseline_however_it_was_saved() {
    let shop = Shop::new("");
    let report = shop.run("", &["--record=trace.jsonl"], "1").stderr;
    let windows = format!("\u{feff}{}", report.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let with_log = format!("contractmon: warning: something\n{report}");
    for bytes in [with_log.into_bytes(), utf16, windows.into_bytes()] {
        shop.scratch.write("known.jsonl", bytes);
        let flags = ["--baseline=known.jsonl", "trace.jsonl"];
        assert_left(&Outcome::of(shop.command("replay", "").args(flags)), 0, &[]);
    }
}

#[test]
fn a_bad_baseline_is_refused_before_the_program_starts() {
    let shop = Shop::new("");
    let refuses = |flags: &[&str], words: &str| {
        let outcome = shop.run("", flags, "1");
        outcome.assert_says(125, &[words]);
        assert!(!outcome.stdout.contains("ready"), "{outcome:#?}");
    };
    let report = shop.run("", &[], "1").stderr;
    let of_check = Outcome::of(shop.command("check", "").arg(&shop.program)).stdout;
    for (text, words) in [
        ("", "known.jsonl: it is empty"),
        (&report[..report.len() - 9], "known.jsonl: line "),
        (&report[..report.find("{\"type\":\"summary").unwrap()], "does not end with a summary"),
        ("{\"type\":\"violation\"}\n", "line 1: the finding has no id"),
        ("violation of update (observed, once)\n", "--format json --output FILE"),
        (&of_check, "a report of `check`"),
    ] {
        shop.scratch.write("known.jsonl", text);
        refuses(&["--baseline=known.jsonl"], words);
    }
    refuses(&["--baseline=missing"], "cannot read the baseline missing");
    refuses(&["--baseline=."], "cannot read the baseline .");

    let known: &Path = &shop.scratch.write("known.jsonl", &report);
    for output in ["--output=./known.jsonl", "--record=known.jsonl"] {
        refuses(&["--baseline=known.jsonl", output], "will not overwrite");
        assert_eq!(std::fs::read_to_string(known).unwrap(), report);
    }
    Outcome::of(shop.command("check", "").arg("--baseline").arg(known).arg(&shop.program))
        .assert_says(2, &["is a finding of a run"]);
}

#[test]
fn a_clause_that_is_switched_off_places_no_probe_and_needs_no_function() {
    let shop = Shop::new("");
    let calls_seen = |more: &str| {
        let outcome = shop.run(more, &["--strict", "--record=trace.jsonl"], "2");
        assert!(outcome.status == 0 && outcome.findings().is_empty(), "{outcome:#?}");
        let summary = outcome.summary();
        assert_eq!(summary["contracts"][0]["verdict"], "inconclusive", "{outcome:#?}");
        assert_eq!(summary["doubts"], 0, "{outcome:#?}");
        let trace = std::fs::read_to_string(shop.scratch.path("trace.jsonl")).unwrap();
        let names = ["till_read", "till_write", "till_empty", "till_audit"];
        Vec::from_iter(names.into_iter().filter(|name| trace.contains(&format!("\"{name}\""))))
    };
    let off = "suppress update because \"known\";\n\
               guarded gone: no_such_function(X) by X.lock; suppress gone because \"removed\";";
    assert_eq!(calls_seen(off), [""; 0]);
    let other = format!("{off} serial audit: writes till_audit() | till_write();");
    assert_eq!(calls_seen(&other), ["till_write", "till_audit"]);

    // Without the line, that recording is no evidence that the clause holds.
    let replayed = Outcome::of(shop.command("replay", "").arg("trace.jsonl"));
    let clause = &replayed.summary()["contracts"][0];
    assert_eq!(clause["verdict"], "inconclusive", "{replayed:#?}");
    assert!(clause["reason"].as_str().unwrap().contains("suppressed at"), "{replayed:#?}");

    shop.attach(off, &[], "2").assert_says(0, &["no probes, as every clause is suppressed"]);
}

#[test]
fn a_clause_that_describes_the_program_cannot_be_switched_off() {
    let shop = Shop::new("");
    let more = "drop gone: till_audit(T); suppress gone because \"no\";";
    let outcome = shop.run(more, &[], "1");
    assert_eq!((outcome.status, &outcome.summary()["contracts"][1]["targets"]), (66, &1.into()));
}
