//! The watched JVM does what it would have done.

use std::fs;

use rustix::process::Signal;

use crate::{
    jvm::{self, Jvm, attach, attach_command, jar, stop, tell},
    support::{Outcome, Process, Scratch, wait_until},
};

pub(crate) fn has_agent_thread(pid: u32) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    threads.into_iter().any(|thread| {
        fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name == "contractmon\n")
    })
}

#[test]
fn output_exceptions_and_stack_traces_are_the_same_and_a_stack_overflow_passes() {
    let scratch = Scratch::new();
    for version in jvm::ALL {
        let program = Jvm::new("demo.Harm").on(version);
        let plain = Outcome::of(&mut program.command());
        assert!(
            plain.status == 3 && plain.stdout.contains("overflowed, and holds the lock: false"),
            "{plain:#?}"
        );
        let watched = program.run(&["--output", scratch.path("report").to_str().unwrap()]);
        assert_eq!(
            (watched.status, watched.stdout, watched.stderr),
            (3, plain.stdout, plain.stderr),
            "on {version}"
        );
    }
}

#[test]
fn a_method_with_hooks_at_its_monitors_is_still_compiled() {
    let flags = ["-Xbatch", "-XX:+PrintCompilation", "-Xlog:monitormismatch"];
    let outcome = flags.into_iter().fold(Jvm::new("demo.Harm"), Jvm::flag).run(&[]);
    let compiled: Vec<_> =
        outcome.stdout.lines().filter(|line| line.contains("demo.Harm::overflow")).collect();
    assert!(compiled.iter().any(|line| line.contains(" 4 ")), "{compiled:#?}");
    assert!(
        !outcome.stdout.contains("Monitor mismatch") && !compiled.concat().contains("SKIPPED"),
        "{compiled:#?}"
    );
}

#[test]
fn attaching_changes_no_frame_of_a_stack_trace_but_the_line_of_one_that_was_running() {
    for version in jvm::ALL {
        let mut program = Jvm::new("demo.Shop").on(version).start();
        tell(&mut program, "trace");
        let monitor = attach(program.pid(), &["--budget", "off"]);
        tell(&mut program, "trace");
        stop(monitor);
        tell(&mut program, "trace");
        let output = program.finish().stdout;
        let frames: Vec<_> = output.lines().filter(|line| line.contains("demo.Shop.")).collect();
        // The JVM itself forgets the source of a frame whose class is replaced under it.
        let is_same = |own: &[&str]| own[0] == frames[0] && own[1].contains("at demo.Shop.main(");
        assert!(frames.len() == 6 && frames.chunks(2).all(is_same), "on {version}: {output}");
    }
}

#[test]
fn a_method_that_hooks_would_make_too_large_to_compile_is_left_alone_and_named() {
    let scratch = Scratch::new();
    let calls = "map.containsKey(1); map.get(1);".repeat(200);
    let source = format!(
        "public class Large {{ public static void main(String[] words) {{
            java.util.Map<Integer, Integer> map = new java.util.Hashtable<>(); {calls} }} }}"
    );
    let mut javac = std::process::Command::new(jvm::java(jvm::DEBIAN).with_file_name("javac"));
    Outcome::of(javac.arg(scratch.write("Large.java", source))).assert_says(0, &[]);
    let program = Jvm::new("Large").flag("-cp").flag(scratch.path("").display().to_string());
    let outcome = program.run(&["-c", &jvm::contract("shop"), "--budget", "50%"]);
    jvm::assert_in_doubt(
        &outcome,
        "vanished",
        "Large.main is not seen: with hooks it would be too large",
    );
}

#[test]
fn the_ring_cannot_be_cut_short() {
    let mut program = Jvm::new("demo.Shop").start();
    let monitor = attach(program.pid(), &["--budget", "off"]);
    let maps = fs::read_to_string(format!("/proc/{}/maps", program.pid())).unwrap();
    let range = maps
        .lines()
        .find(|line| line.contains("memfd:contractmon"))
        .unwrap()
        .split(' ')
        .next()
        .unwrap();
    let ring = fs::OpenOptions::new()
        .write(true)
        .open(format!("/proc/{}/map_files/{range}", program.pid()));
    assert_eq!(ring.unwrap().set_len(0).unwrap_err().kind(), std::io::ErrorKind::PermissionDenied);
    tell(&mut program, "strike");
    assert_eq!(stop(monitor).verdicts(), ["java_map_vanished observed"]);
}

/// Kills the monitor at a different point each time: mostly while it watches, and else as it attaches.
fn kill_under_load(cycles: usize) {
    let scratch = Scratch::new();
    let log = scratch.path("log");
    let mut program = Jvm::new("demo.Shop")
        .flag(format!("-Xlog:redefine+class+load:file={}", log.display()))
        .start();
    tell(&mut program, "load");
    let pid = program.pid();
    for cycle in 0..cycles {
        let evidence = if cycle % 4 == 1 { "predicted" } else { "observed" };
        let monitor =
            Process::start(&mut attach_command(pid, &["--budget", "off", "--evidence", evidence]));
        let is_attached = || monitor.printed()[1].contains("attached to java");
        let is_attaching = || fs::exists(format!("/tmp/.contractmon-{pid}/plan")).unwrap();
        wait_until("it has got far enough", || is_attached() || cycle % 3 == 2 && is_attaching());
        monitor.signal(Signal::KILL);
        monitor.finish();
        tell(&mut program, "strike");
    }
    let monitor = attach(pid, &["--budget", "off"]);
    monitor.signal(Signal::KILL);
    wait_until("the agent has left", || !has_agent_thread(pid));
    // The class was replaced once for each session, and then once to put it back.
    let replaced = fs::read_to_string(log).unwrap().matches("redefined name=demo.Shop,").count();
    assert!(replaced >= cycles && replaced.is_multiple_of(2), "{replaced}");
    let ended = program.finish();
    assert!(ended.status == 0 && ended.stderr.is_empty(), "{ended:#?}");
    assert!(ended.stdout.lines().skip(1).all(|line| line.starts_with("done ")), "{ended:#?}");
}

#[test]
fn a_killed_monitor_leaves_the_classes_as_they_were() {
    kill_under_load(3);
}

#[test]
#[ignore = "slow: each cycle waits a second for the agent to give up"]
fn many_cycles_of_attach_and_kill_do_no_harm() {
    kill_under_load(std::env::var("SOAK_RUNS").map_or(20, |cycles| cycles.parse().unwrap()));
}

#[test]
#[ignore = "slow: it rewrites about 8,000 classes"]
fn every_class_of_debians_servers_verifies_after_rewriting() {
    let all = fs::read_dir("/usr/share/java")
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let is_wanted = |name: &String| {
        let is_of_server = ["tomcat10-", "derby.", "derbynet.", "h2.", "activemq-"]
            .iter()
            .any(|start| name.starts_with(start));
        is_of_server && name.strip_suffix(".jar").is_some_and(|own| !own.contains('.'))
    };
    let mut jars: Vec<String> =
        all.filter(is_wanted).map(|name| jar(name.trim_end_matches(".jar"))).collect();
    jars.sort();
    let path = format!("{}:{}", jvm::classes().display(), jars.join(":"));
    let program = Jvm::new(&format!("demo.Verify {}", jars.join(" "))).flag("-cp").flag(path);
    let plain = Outcome::of(&mut program.command());
    let verified =
        plain.stdout.trim().strip_prefix("verified ").map(|count| count.parse::<u32>().unwrap());
    assert!(verified > Some(7000), "{plain:#?}");
    let watched = program.run(&[]);
    assert_eq!(watched.stdout, plain.stdout);
    assert!(
        !watched.stderr.contains("could not be rewritten")
            && !watched.stderr.contains("no compiler does"),
        "{watched:#?}"
    );
}
