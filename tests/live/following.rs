//! Staying with a process through `exec`, `fork`, the end of its main thread, and signals.

use std::process::Command;

use rustix::process::{Pid, Signal};

use crate::{
    support::{Outcome, Process, wait_until},
    watching::Case,
};

fn lifecycle(what: &str) -> Case {
    Case::new("lifecycle.c").contract("account.contract").argument(what)
}

/// Each twin, with the exit status that `attach` must give.
fn twins(case: &Case) -> [(Case, i32); 2] {
    [(case.fixed(), 0), (case.clone(), 1)]
}

#[test]
fn run_follows_launchers_and_scripts() {
    for (case, status) in twins(&Case::new("account.c")) {
        let program = case.program.build().display().to_string();
        for launcher in
            [&["env", "X=1", &program][..], &["sh", "-c", &format!("/bin/true; {program} | cat")]]
        {
            Outcome::of(case.monitor("run").arg("--").args(launcher))
                .assert_says(66 * status, &["\"targets\":1"]);
        }
    }
    Outcome::of(Case::new("account.c").monitor("run").args(["--", "sh", "-c", "/bin/true"]))
        .assert_says(125, &["no function `get_balance`"]);
}

#[test]
fn run_follows_a_forked_child_and_keeps_it_apart() {
    let case = lifecycle("fork");
    let outcome = case.assert_caught("account observed");
    assert_eq!(
        (outcome.findings().len(), &outcome.summary()["contracts"][0]["targets"]),
        (1, &2.into())
    );
    assert_eq!(case.flag("--no-follow").run().status, 0);
}

#[test]
fn attach_follows_an_exec() {
    for (next, status) in twins(&Case::new("account.c")) {
        let case = lifecycle("exec").argument(next.program.build());
        let mut program = case.start();
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("attached to lifecycle");
        program.send("\n");
        monitor.wait_for("attached to account");
        program.send("\n");
        assert_eq!(program.finish().status, 0);
        monitor.finish().assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn a_main_thread_that_has_already_exited() {
    for (case, status) in twins(&lifecycle("early")) {
        case.attach().assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn a_main_thread_that_exits_while_watched() {
    for (case, status) in twins(&lifecycle("early").argument("later")) {
        let mut program = case.start();
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("attached");
        program.send("\n");
        wait_until("it has attached anew", || {
            monitor.printed()[1].matches("attached").count() == 2
        });
        program.send("\n");
        assert_eq!(program.finish().status, 0);
        monitor.finish().assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn a_pid_that_is_reused_is_not_watched() {
    // In a namespace of its own, where the next id can be chosen. The monitor is stopped meanwhile,
    // so that it wakes to find the id in use.
    let script = r#"
        mkfifo "$3/in" "$3/log"
        WAIT=1 "$2" <"$3/in" >"$3/log" & first=$!
        exec 3>"$3/in"; read ready <"$3/log"
        "$1" attach --format=json --budget=off -c "$4" --pid $first 2>"$3/log" 3>&- & monitor=$!
        exec 4<"$3/log"; read attached <&4
        kill -STOP $monitor; kill $first; wait $first
        echo $((first - 1)) >/proc/sys/kernel/ns_last_pid
        "$2" & second=$!
        wait $second; [ $first = $second ] && echo reused
        kill -CONT $monitor; wait $monitor
    "#;
    let (case, scratch) = (Case::new("account.c"), crate::support::Scratch::new());
    let mut command = Command::new("unshare");
    command
        .args(["--pid", "--fork", "--mount-proc", "sh", "-c", script, "sh"])
        .arg(crate::support::contractmon().get_program());
    let outcome =
        Outcome::of(command.arg(case.program.build()).arg(scratch.path("")).arg(&case.contract));
    outcome.assert_says(0, &["reused", "1 of 1 results were wrong", "\"targets\":0"]);
}

#[test]
fn run_passes_signals_on() {
    let run = Process::start(&mut lifecycle("signals").run_command());
    let pid = Pid::from_raw(run.wait_for("pid ").parse().unwrap()).unwrap();
    run.signal(Signal::USR1);
    run.wait_for("got signal 10");
    // The signal that holds a loading process still is the program's when someone else sends it.
    rustix::process::kill_process(pid, Signal::URG).unwrap();
    run.wait_for("got signal 23");

    let is_stopped =
        || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap().contains("stop");
    rustix::process::kill_process(pid, Signal::STOP).unwrap();
    wait_until("it stops", is_stopped);
    rustix::process::kill_process(pid, Signal::CONT).unwrap();
    run.signal(Signal::INT);
    let outcome = run.finish();
    outcome.assert_says(9, &["got signal 2\n", "\"summary\""]);
    assert_eq!(outcome.stdout.matches("got signal").count(), 3);

    let run = Process::start(&mut lifecycle("signals").run_command());
    run.wait_for("pid ");
    run.signal(Signal::TERM);
    run.finish().assert_says(128 + 15, &["\"summary\""]);
}

#[test]
fn a_signal_for_the_whole_group_reaches_the_program_once() {
    let run = Process::start(&mut lifecycle("signals").run_command());
    run.wait_for("pid ");
    let group = Pid::from_raw(run.pid().cast_signed()).unwrap();
    // Stopped, the monitor cannot pass it on so soon that the two would merge.
    run.signal(Signal::STOP);
    let status = format!("/proc/{group}/status");
    wait_until("it stops", || std::fs::read_to_string(&status).unwrap().contains("(stopped)"));
    rustix::process::kill_process_group(group, Signal::USR1).unwrap();
    run.signal(Signal::CONT);
    run.wait_for("got signal 10");
    // The monitor takes lower numbers first, so this comes after any echo.
    run.signal(Signal::TERM);
    let outcome = run.finish();
    assert_eq!(outcome.stdout.matches("got signal 10").count(), 1, "{outcome:#?}");
}

#[test]
fn run_keeps_the_signals_that_it_was_started_to_ignore() {
    for ignored in ["", "--ignore-signal=PIPE,CHLD"] {
        let ignoring = |prefix: &Command| {
            let mut command = Command::new("env");
            command
                .args(ignored.split_whitespace())
                .arg(prefix.get_program())
                .args(prefix.get_args());
            Outcome::of(&mut command)
        };
        let case = lifecycle("ignored").flag("--no-follow");
        let expected = if ignored.is_empty() { "ignores 0 0" } else { "ignores 1 1" };
        ignoring(&case.command()).assert_says(0, &[expected]);
        ignoring(&case.fixed().run_command()).assert_says(0, &[expected]);
    }
}

#[test]
fn run_leaves_a_closed_stream_closed() {
    let run = lifecycle("input").fixed().run_command();
    let mut shell = Command::new("sh");
    shell.args(["-c", "exec \"$@\" <&-", "sh"]).arg(run.get_program()).args(run.get_args());
    Outcome::of(&mut shell).assert_says(0, &["input is closed"]);
    lifecycle("input").fixed().run().assert_says(0, &["input is open"]);
}
