//! Getting into a running JVM, and being refused.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use rustix::process::Signal;

use crate::{
    jvm::{
        self, Jvm, assert_in_doubt, attach, attach_command, clause, contract, ready, stop, tell,
    },
    support::{Outcome, Process, Scratch, contractmon, http_get, wait_until},
};

const NOBODY: [&str; 4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];

fn shop() -> Jvm {
    Jvm::new("demo.Shop")
}

/// Attaches, has the bug strike, and detaches.
#[track_caller]
fn catch_strike(shop: &mut Process, pid: u32) {
    let monitor = attach(pid, &["--budget", "off"]);
    tell(shop, "strike");
    let outcome = stop(monitor);
    assert_eq!(
        (outcome.status, outcome.verdicts()),
        (1, vec!["java_map_vanished observed".to_owned()]),
        "{outcome:#?}"
    );
}

/// A folder that any user can read, with the shop's classes. Returns the shop's command line there.
fn public_shop(scratch: &Scratch) -> Vec<String> {
    fs::set_permissions(scratch.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    assert!(
        Command::new("cp")
            .arg("-r")
            .arg(jvm::classes())
            .arg(scratch.path("classes"))
            .status()
            .unwrap()
            .success()
    );
    let mut words = shop().words();
    words[2] = scratch.path("classes").display().to_string();
    words
}

#[test]
fn every_jdk_is_attached_to_twice_and_the_twin_is_clean() {
    for version in jvm::ALL {
        let mut buggy = shop().on(version).start();
        tell(&mut buggy, "strike");
        let pid = buggy.pid();
        (0..2).for_each(|_| catch_strike(&mut buggy, pid));
        assert!(!fs::exists(format!("/tmp/.contractmon-{pid}")).unwrap());
        let ended = buggy.finish();
        // From 21 on, the JVM itself says that an agent has come.
        assert!(
            ended.status == 0
                && ended.stderr.lines().all(|line| line.starts_with("WARNING") && version >= 21),
            "{ended:#?}"
        );
    }
    let mut twin = shop().fixed().start();
    Outcome::of(&mut attach_command(twin.pid(), &["--duration", "100ms"]))
        .assert_says(0, &["attached to java"]);
    let monitor = attach(twin.pid(), &["-c", &contract("shop")]);
    tell(&mut twin, "strike");
    twin.finish();
    let outcome = monitor.finish();
    assert!(
        outcome.findings().is_empty() && clause(&outcome, "vanished")["targets"] == 1,
        "{outcome:#?}"
    );
}

#[test]
fn another_users_jvm_in_a_container_is_attached_to() {
    let scratch = Scratch::new();
    let words = public_shop(&scratch);
    // The classes are opened before the container's own /tmp hides them.
    let script = r#"cd "$0" && mount -t tmpfs tmpfs /tmp && mount -t tmpfs tmpfs /dev/shm \
        && cp -r . /tmp/classes && cd /tmp && exec "$@""#;
    let mut unshare = Command::new("unshare");
    unshare.args(["--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c"]);
    unshare.arg(script).arg(&words[2]);
    let mut container =
        ready(unshare.args(NOBODY).args([&words[0], "-cp", "/tmp/classes", "demo.Shop"]));
    let pid = container.children()[0];
    catch_strike(&mut container, pid);
    // The wrapper is no JVM, but its child is.
    let monitor = attach(container.pid(), &["-c", &contract("shop"), "--budget", "off"]);
    tell(&mut container, "strike");
    assert_eq!(stop(monitor).verdicts(), ["vanished observed"]);
}

#[test]
fn a_user_with_no_privileges_watches_their_own_jvm_and_no_other() {
    let scratch = Scratch::new();
    let words = public_shop(&scratch);
    assert!(
        Command::new("cp")
            .arg(contractmon().get_program())
            .arg(scratch.path(""))
            .status()
            .unwrap()
            .success()
    );
    let as_user = |pid: u32, user: &[&str]| {
        let mut command = Command::new(user[0]);
        command.args(&user[1..]).arg(scratch.path("contractmon"));
        Process::start(command.args(attach_command(pid, &["--budget", "off"]).get_args()))
    };
    let mut own = ready(Command::new(NOBODY[0]).args(&NOBODY[1..]).args(words));
    // The service is another user, with the capabilities that its drop-in adds.
    let [inherited, ambient] = ["inh", "ambient"]
        .map(|set| format!("--{set}-caps=+setuid,+setgid,+sys_ptrace,+dac_read_search"));
    let service = ["setpriv", "--reuid=1", "--regid=1", "--clear-groups", &inherited, &ambient];
    for user in [&NOBODY[..], &service] {
        let monitor = as_user(own.pid(), user);
        monitor.wait_for("attached to java");
        tell(&mut own, "strike");
        assert_eq!(stop(monitor).verdicts(), ["java_map_vanished observed"]);
    }
    let others = shop().start();
    as_user(others.pid(), &NOBODY).finish().assert_says(2, &["a JVM of user 0"]);
    assert_eq!(others.finish().stdout, "ready\n");
}

#[test]
fn a_jvm_that_forbids_attaching_is_refused_unharmed_and_is_watched_with_the_flag() {
    let scratch = Scratch::new();
    let options = scratch.write("options", "-XX:+DisableAttachMechanism");
    let locked = shop().flag("-XX:+DisableAttachMechanism");
    for (jvm, words) in [
        (locked.clone().flag("-Xrs"), "forbids attaching"),
        (
            shop().flag("-XX:-UsePerfData").flag(format!("@{}", options.display())),
            "forbids attaching",
        ),
        (shop().on(21).flag("-XX:-EnableDynamicAgentLoading"), "would not load the agent"),
    ] {
        let program = jvm.start();
        Outcome::of(&mut attach_command(program.pid(), &["-c", "java"]))
            .assert_says(2, &[words, "-javaagent"]);
        let ended = program.finish();
        assert_eq!((ended.status, &*ended.stdout, &*ended.stderr), (0, "ready\n", ""));
    }
    let jar = scratch.path("agent.jar");
    Outcome::of(contractmon().arg("agent").arg(&jar)).assert_says(0, &[]);
    let mut program = locked.flag("-Xrs").flag(format!("-javaagent:{}", jar.display())).start();
    let pid = program.pid();
    (0..2).for_each(|_| catch_strike(&mut program, pid));
}

#[test]
fn without_asm_the_jvm_is_left_alone_and_doctor_says_why() {
    let (program, empty) = (shop().start(), Scratch::new());
    let mut attach = attach_command(program.pid(), &["-c", "java"]);
    Outcome::of(attach.env("CONTRACTMON_ASM_DIR", empty.path(""))).assert_says(2, &["libasm-java"]);
    let doctor =
        Outcome::of(contractmon().arg("doctor").env("CONTRACTMON_ASM_DIR", empty.path("")));
    doctor.assert_says(0, &["limited Java agent", "libasm-java"]);
}

#[test]
fn another_agents_work_is_kept_and_a_second_monitor_is_refused() {
    let scratch = Scratch::new();
    let manifest = scratch
        .write("manifest", "Premain-Class: demo.OtherAgent\nCan-Retransform-Classes: true\n");
    let mut jar = Command::new(jvm::java(jvm::DEBIAN).with_file_name("jar"));
    Outcome::of(jar.arg("cfm").arg(scratch.path("other.jar")).arg(manifest)).assert_says(0, &[]);
    let mut program =
        shop().flag(format!("-javaagent:{}", scratch.path("other.jar").display())).start();
    let first = attach(program.pid(), &["--budget", "off"]);
    Outcome::of(&mut attach_command(program.pid(), &["-c", "java"]))
        .assert_says(2, &["another contractmon"]);
    tell(&mut program, "strike");
    assert_eq!(stop(first).verdicts(), ["java_map_vanished observed"]);
    tell(&mut program, "nothing");
    assert_eq!(program.finish().stdout.matches("DONE").count(), 2);
}

#[test]
fn a_method_that_was_running_is_named_as_unseen_and_nothing_is_predicted_past_it() {
    let mut program = shop().fixed().start();
    tell(&mut program, "loop");
    let monitor = attach(
        program.pid(),
        &["-c", &contract("shop"), "--evidence", "predicted", "--budget", "off"],
    );
    tell(&mut program, "strike");
    let outcome = stop(monitor);
    assert!(outcome.findings().is_empty(), "{outcome:#?}");
    assert_in_doubt(&outcome, "vanished", "demo.Shop.loop");
}

#[test]
fn calls_inside_one_that_began_before_attaching_are_still_the_librarys_own() {
    let mut program = shop().start();
    tell(&mut program, "enclose");
    let monitor = attach(program.pid(), &["-c", &contract("shop"), "--budget", "off"]);
    tell(&mut program, "go");
    let outcome = stop(monitor);
    assert!(
        outcome.findings().is_empty() && clause(&outcome, "vanished")["spoilers"] == 1,
        "{outcome:#?}"
    );
}

#[test]
fn a_monitor_that_was_stopped_attaches_again() {
    let mut program = shop().start();
    let monitor = attach(program.pid(), &["--budget", "off"]);
    monitor.signal(Signal::STOP);
    wait_until("the agent has left", || !crate::harmless::has_agent_thread(program.pid()));
    monitor.signal(Signal::CONT);
    wait_until("it is back", || monitor.printed()[1].matches("attached to java").count() == 2);
    tell(&mut program, "strike");
    assert_eq!(stop(monitor).verdicts(), ["java_map_vanished observed"]);
}

#[test]
fn a_bug_is_found_beside_a_hot_loop_within_the_budget() {
    let mut program = shop().start();
    tell(&mut program, "load");
    // The load and the bug use one kind of map, so they are in the same windows.
    let monitor = attach(program.pid(), &["--budget", "10%"]);
    monitor.wait_for("in windows");
    wait_until("a strike falls in a window", || {
        (0..20).for_each(|_| tell(&mut program, "strike"));
        monitor.printed()[1].contains("violation of java_map_vanished")
    });
    let summary = stop(monitor).summary();
    assert!(summary["lost"] == 0 && summary["coverage"].as_f64().unwrap() < 0.9, "{summary}");
}

#[test]
fn the_daemon_selects_a_jvm_and_exports_its_finding() {
    let (scratch, mut program) = (Scratch::new(), shop().start());
    let config = format!(
        "listen = \"127.0.0.1:0\"\n[[watch]]\nname = \"shop\"\npid = {}\ncontracts = [\"auto\"]\n",
        program.pid()
    );
    let daemon = Process::start(
        contractmon().args(["serve", "--config"]).arg(scratch.write("a.toml", config)),
    );
    let address = daemon.wait_for("listening on ");
    wait_until("the finding is served", || {
        tell(&mut program, "strike");
        http_get(&address, "/api/violations").contains("demo.Pack.lookUp")
    });
    let is_count = |line: &&str| {
        line.starts_with("contractmon_violations_total") && line.contains("java_map_vanished")
    };
    assert!(
        http_get(&address, "/metrics").lines().filter(is_count).any(|line| !line.ends_with(" 0"))
    );
    assert_eq!(stop(daemon).status, 0);
    wait_until("the agent has left", || !crate::harmless::has_agent_thread(program.pid()));
}

#[test]
fn with_no_contract_a_jvm_that_a_script_starts_is_taken_over_from_the_probes() {
    let mut run = contractmon();
    run.args(["run", "--format", "json", "--", "sh", "-c", "\"$@\"; true", "sh"])
        .args(shop().words());
    let mut program = ready(run.env("RUST_LOG", "contractmon=debug"));
    program.wait_for("attached to java");
    tell(&mut program, "strike");
    assert_eq!(program.finish().verdicts(), ["java_map_vanished observed"]);
}
