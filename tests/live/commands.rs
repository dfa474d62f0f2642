//! What `run`, `attach` and `doctor` promise on the command line.

use std::process::Command;

use rustix::process::Signal;

use crate::{
    support::{Outcome, Process, Scratch, contractmon, http_get, wait_until},
    watching::Case,
};

fn account() -> Case {
    Case::new("account.c")
}

/// contractmon as root, but with only these capabilities.
fn with_capabilities(capabilities: &str) -> Command {
    let mut command = Command::new("setpriv");
    command.arg(format!("--bounding-set=-all{capabilities}")).arg(contractmon().get_program());
    command
}

#[test]
fn the_text_report_draws_both_threads_and_says_what_to_hold() {
    let case = Case::sqlite().flag("--format=text");
    let [first, last, spoiler] = ["// first", "// last", "// spoiler"]
        .map(|mark| format!("sqlite.c:{}", case.program.line_with(mark)));
    let outcome = case.run();
    let fix = format!("from sqlite3_exec at {first} to sqlite3_last_insert_rowid at {last}");
    outcome.assert_says(
        66,
        &["\"first\"", "\"second\"", &fix, "1 target, 2 spoilers", "dearest: locks"],
    );
    // In time order, with the spoiler in the right-hand column.
    let rows: Vec<_> = outcome.stderr.lines().filter_map(|line| line.split_once('|')).collect();
    let row_of = |left: &str, right: &str| {
        rows.iter().position(|row| row.0.contains(left) && row.1.contains(right)).unwrap()
    };
    assert!(row_of(&first, "") < row_of("", &spoiler) && row_of("", &spoiler) < row_of(&last, ""));
}

#[test]
fn the_report_shows_the_locks_held() {
    let case = Case::new("primitives.c")
        .contract("lucky.contract")
        .argument("mutex")
        .flag("--format=text");
    case.run().assert_says(66, &["holding lock 0x", "since primitives.c:", "different locks"]);
}

#[test]
fn repeats_fold_into_one_finding() {
    let outcome = account().rounds(25).run();
    let observed: Vec<_> =
        outcome.findings().iter().map(|finding| finding["observed"].clone()).collect();
    assert_eq!(observed, [25], "{outcome:#?}");
    assert_eq!(outcome.summary()["contracts"][0]["targets"], 25);
}

#[test]
fn a_recording_replays_to_the_same_findings() {
    let scratch = Scratch::new();
    let trace = scratch.path("trace.jsonl");
    for case in [
        Case::sqlite(),
        Case::new("lucky.c"),
        Case::new("string_keys.c"),
        Case::new("array_list.cpp"),
    ] {
        let recording = case.rounds(3).flag(format!("--record={}", trace.display()));
        for watch in [Case::run, Case::attach] {
            let live = watch(&recording);
            let replayed = Outcome::of(case.monitor("replay").arg(&trace));
            assert!(!live.findings().is_empty());
            assert_eq!(live.findings(), replayed.findings());
            for field in ["events", "lost", "contracts"] {
                assert_eq!(live.summary()[field], replayed.summary()[field]);
            }
        }
    }
}

#[test]
fn metrics_exist_at_zero_and_then_count() {
    let case = Case::new("busy.c").contract("account.contract").flag("--listen=127.0.0.1:0");
    let mut program = case.start();
    let monitor = case.attach_to(program.pid());
    let address = monitor.wait_for("listening on ");
    monitor.wait_for("attached");
    let violations = "contractmon_violations_total{contract=\"account\",evidence=\"observed\",process=\"busy\"} ";
    let at_start = http_get(&address, "/metrics");
    assert!(at_start.contains(&format!("{violations}0\n")), "{at_start}");
    for series in [
        "instances_total",
        "events_total",
        "events_lost_total",
        "evictions_total",
        "probes_attached",
        "overhead_ratio",
        "coverage_ratio",
    ] {
        assert!(
            at_start.contains(&format!("\ncontractmon_{series}{{")),
            "no {series} in {at_start}"
        );
    }
    program.send("bug\n");
    wait_until("the violation is counted", || {
        http_get(&address, "/metrics").contains(&format!("{violations}1\n"))
    });
    monitor.signal(Signal::INT);
    assert_eq!(monitor.finish().verdicts(), ["account observed"]);
    assert_eq!(program.finish().status, 0);
}

#[test]
fn attach_stops_when_the_time_is_up() {
    let mut program = account().start();
    account()
        .flag("--duration=200ms")
        .flag("--format=text")
        .attach_to(program.pid())
        .finish()
        .assert_says(0, &["attached", "never ran"]);
    assert!(program.is_running());
}

#[test]
fn run_leaves_input_output_and_status_alone() {
    let scratch = Scratch::new();
    let report = scratch.path("report.json");
    let case = Case::new("busy.c")
        .contract("account.contract")
        .flag(format!("--output={}", report.display()));
    let mut run = Process::start(&mut case.run_command());
    run.send("exit 7\n");
    let outcome = run.finish();
    assert_eq!((outcome.status, &*outcome.stdout, &*outcome.stderr), (7, "exit 7\n", ""));
    assert!(std::fs::read_to_string(report).unwrap().contains("\"type\":\"summary\""));
}

#[test]
fn a_name_that_resolves_to_nothing_is_an_error_with_near_matches() {
    let scratch = Scratch::new();
    let case = account().contract(
        scratch.write("typo.contract", "\ncontract c: get_balanse set_balance <- set_balance;"),
    );
    let words =
        ["typo.contract:2", "^^^", "no function `get_balanse`", "did you mean `get_balance`"];
    let run = case.run();
    run.assert_says(125, &words);
    assert_eq!(run.stdout, "", "the program was allowed to start");
    let program = case.start();
    case.attach_to(program.pid()).finish().assert_says(2, &words);
}

#[test]
fn own_errors_have_their_own_status() {
    Outcome::of(account().monitor("run").args(["--", "/no/such/program"]))
        .assert_says(125, &["cannot run /no/such/program"]);
    Outcome::of(contractmon().args(["run", "--bad-flag"])).assert_says(125, &["--bad-flag"]);
    account().flag("--budget=2").run().assert_says(125, &["such as `2%`"]);
    account().flag("--listen=nowhere").run().assert_says(125, &["cannot listen on nowhere"]);
    account().attach_to(4_194_305).finish().assert_says(2, &["there is no process 4194305"]);
}

#[test]
fn a_run_that_cannot_start_leaves_its_files_as_they_were() {
    let scratch = Scratch::new();
    let old = "old ".repeat(10_000);
    let files = ["output", "record"].map(|flag| (flag, scratch.write(flag, &old)));
    let case = files
        .iter()
        .fold(account(), |case, (flag, path)| case.flag(format!("--{flag}={}", path.display())));
    let contents = || files.each_ref().map(|(_, path)| std::fs::read_to_string(path).unwrap());
    assert_eq!(Outcome::of(case.monitor("run").arg("no-such-program")).status, 125);
    assert_eq!(case.contract("lucky.contract").run().status, 125);
    assert_eq!(case.attach_to(4_194_305).finish().status, 2);
    assert!(contents().iter().all(|text| *text == old));
    assert_eq!(case.run().status, 66);
    assert!(contents().iter().all(|text| text.starts_with('{') && text.ends_with("}\n")));
}

#[test]
fn the_report_never_overwrites_a_program_that_is_found_in_the_path() {
    let scratch = Scratch::new();
    let program = scratch.path("shop");
    std::fs::copy(account().program.build(), &program).unwrap();
    let mut run = account().flag(format!("--output={}", program.display())).monitor("run");
    Outcome::of(run.env("PATH", scratch.path("")).arg("shop"))
        .assert_says(125, &["will not overwrite"]);
}

#[test]
fn a_program_that_never_loads_is_not_called_clean() {
    let scratch = Scratch::new();
    let program = scratch.path("cut");
    std::fs::copy(account().program.build(), &program).unwrap();
    std::fs::File::options().write(true).open(&program).unwrap().set_len(3000).unwrap();
    let outcome = Outcome::of(account().monitor("run").arg(program));
    let says = |words| outcome.stderr.contains(words);
    assert!(
        outcome.status != 0 && (says("nothing was watched") || says("error: ")),
        "{outcome:#?}"
    );
}

#[test]
fn a_full_disk_ends_the_recording_and_not_the_watch() {
    account()
        .flag("--record=/dev/full")
        .run()
        .assert_says(66, &["recording in /dev/full is incomplete", "\"observed\""]);
}

#[test]
fn missing_privileges_name_the_capability() {
    let program = account().start();
    let attach = |capabilities| {
        let pid = program.pid().to_string();
        Outcome::of(with_capabilities(capabilities).args([
            "attach",
            "--duration=1ms",
            "-c",
            &account().contract,
            "--pid",
            &pid,
        ]))
    };
    attach("").assert_says(2, &["CAP_BPF", "CAP_PERFMON"]);
    attach(",+bpf").assert_says(2, &["CAP_PERFMON"]);
}

#[test]
fn doctor_tries_the_host_and_says_what_to_mend() {
    Outcome::of(contractmon().arg("doctor"))
        .assert_says(0, &["ok      uprobes", "µs emulated", "multi links", "ok      ptrace"]);
    Outcome::of(with_capabilities("").arg("doctor"))
        .assert_says(1, &["missing CAP_BPF", "missing uprobes", "fix: run as root"]);
}
