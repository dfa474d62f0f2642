//! Each clause's verdict says no more than was checked.

use std::process::Command;

use rustix::process::{Pid, Signal};
use serde_json::Value;

use crate::{
    harmless::has_probes,
    support::{Outcome, Process, Program, Scratch, wait_until},
    watching::Case,
};

fn family(mode: &str) -> Case {
    Case::new("family.c").contract("account.contract").argument(mode)
}

fn clause(outcome: &Outcome) -> Value {
    outcome.summary()["contracts"][0].clone()
}

fn is_stopped(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("stop")
}

#[test]
fn a_slow_spoiler_is_inconclusive_without_prediction_live_and_replayed() {
    let scratch = Scratch::new();
    let trace = scratch.path("trace");
    let case = family("slow").flag("--evidence=observed").flag("--strict");
    let live = case.flag(format!("--record={}", trace.display())).run();
    live.assert_says(125, &["`account` is inconclusive", "overlapped"]);
    let line = |side| clause(&live)["overlap"][side]["calls"][0]["location"]["line"].clone();
    assert_eq!(line("target"), case.program.line_with("// target"));
    assert_eq!(line("spoiler"), case.program.line_with("// spoiler"));
    let replayed = Outcome::of(case.monitor("replay").arg(trace));
    assert_eq!((replayed.status, clause(&replayed)), (2, clause(&live)));

    for twin in [case.fixed(), family("slow").fixed().flag("--strict")] {
        twin.run().assert_says(0, &["\"verdict\":\"clean\""]);
    }
}

#[test]
fn a_skipped_pack_clause_is_inconclusive_and_strict_lets_it_pass() {
    let outcome =
        Case::new("account.c").fixed().flag("-clibc").flag("-csqlite3").flag("--strict").run();
    outcome.assert_says(0, &["it was skipped"]);
    assert_eq!(clause(&outcome)["verdict"], "clean");
}

#[test]
fn a_child_that_is_refused_makes_run_fail_unless_there_are_violations() {
    let gopher = Program::new("programs/gopher.go").build();
    for (case, status) in [(Case::new("account.c").fixed(), 125), (Case::new("account.c"), 66)] {
        let script = format!("{}; {} </dev/null", case.program.build().display(), gopher.display());
        let outcome = Outcome::of(case.monitor("run").args(["--", "sh", "-c", &script]));
        outcome.assert_says(status, &["Go code"]);
        assert_ne!(clause(&outcome)["verdict"], "clean");
    }
}

#[test]
fn attach_watches_the_descendants_that_exist() {
    let case = family("early");
    case.attach().assert_says(1, &["\"verdict\":\"violated\""]);
    case.fixed().attach().assert_says(0, &["\"verdict\":\"clean\""]);
    case.flag("--no-follow").attach().assert_says(0, &["\"verdict\":\"not_run\""]);
}

#[test]
fn attach_watches_children_that_come_even_if_their_parent_exits() {
    for mode in ["late", "daemon"] {
        for (case, status) in [(family(mode), 1), (family(mode).fixed(), 0)] {
            let mut program = case.start();
            let monitor = case.attach_to(program.pid());
            monitor.wait_for("attached");
            program.send("\n");
            monitor.wait_for(&format!("({})", program.wait_for("worker ")));
            program.send("\n");
            assert_eq!(program.finish().status, 0);
            monitor.finish().assert_says(status, &["\"targets\":1"]);
        }
    }
}

#[test]
fn a_master_may_lack_the_functions_but_a_misspelt_name_is_an_error() {
    let (case, scratch) = (Case::new("account.c"), Scratch::new());
    let script = format!("{}; true", case.program.build().display());
    let shell = crate::watching::start_waiting(Command::new("sh").args(["-c", &script]));
    let misspelt =
        scratch.write("c.contract", "contract c: get_balanse set_balance <- set_balance;");
    let worker = family("early").start();
    let refused = case.contract(misspelt).attach_to(worker.pid()).finish();
    refused.assert_says(2, &["did you mean `get_balance`"]);
    case.watch(shell.pid(), shell).assert_says(1, &["\"verdict\":\"violated\""]);
}

#[test]
fn a_stopped_monitor_leaves_no_probe_and_puts_them_back() {
    let case = Case::new("account.c");
    let mut program = case.start();
    let monitor = case.attach_to(program.pid());
    monitor.wait_for("attached");
    for signal in [Signal::TSTP, Signal::TTIN, Signal::TTOU] {
        monitor.signal(signal);
        wait_until("the monitor stops", || is_stopped(monitor.pid()));
        assert!(!has_probes(program.pid()));
        monitor.signal(Signal::CONT);
        wait_until("the probes are back", || has_probes(program.pid()));
    }
    program.send("\n");
    assert_eq!(program.finish().status, 0);
    let outcome = monitor.finish();
    assert!(outcome.summary()["coverage"].as_f64().unwrap() < 1.0, "{outcome:#?}");
}

#[test]
fn a_job_that_run_started_stops_and_continues_as_one() {
    let case = family("early").fixed();
    let mut run = Process::start(case.run_command().env("WAIT", "1"));
    let worker = run.wait_for("worker ").parse().unwrap();
    run.wait_for("ready");
    let group = Pid::from_raw(run.pid().cast_signed()).unwrap();
    rustix::process::kill_process_group(group, Signal::TSTP).unwrap();
    wait_until("both stop", || is_stopped(run.pid()) && is_stopped(worker));
    assert!(!has_probes(worker));
    rustix::process::kill_process_group(group, Signal::CONT).unwrap();
    wait_until("the probes are back", || has_probes(worker));
    run.send("\n");
    run.finish().assert_says(0, &["0 of 1 results"]);
}

#[test]
fn attach_to_the_master_of_nginx_watches_its_worker() {
    let scratch = Scratch::new();
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .join(" ");
    let config = format!(
        "daemon off; pid pid; events {{}}
         http {{ access_log off; {temporary} server {{ listen {port}; return 204; }} }}"
    );
    let mut command = Command::new("/usr/sbin/nginx");
    command.args(["-e", "stderr", "-p"]).arg(scratch.path("")).arg("-c");
    let nginx = Process::start(command.arg(scratch.write("nginx.conf", config)));
    wait_until("it has a worker", || nginx.has_child());
    let contract =
        scratch.write("c.contract", "serial requests: writes ngx_http_process_request(R);");
    let monitor = family("").contract(contract).attach_to(nginx.pid());
    monitor.wait_for("attached");
    assert!(crate::support::http_get(&port.to_string(), "/").contains("204"));
    nginx.signal(Signal::QUIT);
    assert_eq!(nginx.finish().status, 0);
    monitor.finish().assert_says(0, &["\"targets\":1", "\"verdict\":\"clean\""]);
}
