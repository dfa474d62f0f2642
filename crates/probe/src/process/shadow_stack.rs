//! Recognises processes that have shadow stacks, or are about to.
//!
//! When the kernel runs a probed `call`, it leaves the shadow stack without the right return
//! address, and the next `ret` kills the process. Before Linux 6.11 a uretprobe does the same.

use std::{fs, sync::LazyLock};

use super::Process;

const HARM: &str = "a probe on a call would crash it";

/// Whether this processor and kernel offer shadow stacks to programs.
pub(crate) fn is_possible() -> bool {
    static IS_POSSIBLE: LazyLock<bool> = LazyLock::new(|| {
        // If there is no telling, each process is asked.
        fs::read_to_string("/proc/cpuinfo")
            .map_or(true, |about| about.split_whitespace().any(|flag| flag == "user_shstk"))
    });
    *IS_POSSIBLE
}

/// Why the process cannot be probed, if it is for its shadow stacks.
pub(crate) fn refusal(process: &Process) -> Option<String> {
    if !is_possible() {
        return None;
    }
    process.threads().into_iter().find_map(|tid| {
        let read = |name| fs::read(format!("/proc/{}/task/{tid}/{name}", process.pid));
        if read("status").is_ok_and(|status| is_on(&String::from_utf8_lossy(&status))) {
            return Some(format!(
                "its thread {tid} has a shadow stack, and {HARM}; start it without shadow stacks"
            ));
        }
        // The loader turns them on after its last stop for us, so the request has to do.
        let is_asked = tid == process.pid.get()
            && read("environ").is_ok_and(|all| is_asked_for(&String::from_utf8_lossy(&all)));
        is_asked.then(|| {
            format!("its GLIBC_TUNABLES asks for shadow stacks, with which {HARM}; take SHSTK out of that variable")
        })
    })
}

/// `status` is the text of a thread's `/proc/PID/task/TID/status`. `procfs-core` drops this field.
fn is_on(status: &str) -> bool {
    let features = status.lines().filter_map(|line| line.strip_prefix("x86_Thread_features:"));
    features.flat_map(str::split_whitespace).any(|feature| feature == "shstk")
}

/// Whether glibc would turn them on, given this text of `/proc/PID/environ`.
fn is_asked_for(environment: &str) -> bool {
    let tunables = environment.split('\0').filter_map(|line| line.strip_prefix("GLIBC_TUNABLES="));
    tunables.flat_map(|all| all.split(':')).any(|tunable| match tunable.split_once('=') {
        Some(("glibc.cpu.hwcaps", features)) => features.split(',').any(|name| name == "SHSTK"),
        Some(("glibc.cpu.x86_shstk", setting)) => setting == "on",
        _ => false,
    })
}

#[test]
fn a_status_file_tells_whether_a_thread_has_a_shadow_stack() {
    for (features, expected) in [
        ("", false),
        ("x86_Thread_features:\t\nx86_Thread_features_locked:\t\n", false),
        ("x86_Thread_features:\t\nx86_Thread_features_locked:\tshstk wrss \n", false),
        ("x86_Thread_features:\tshstk \nx86_Thread_features_locked:\t\n", true),
        ("x86_Thread_features:\tshstk wrss \nx86_Thread_features_locked:\tshstk wrss \n", true),
    ] {
        assert_eq!(
            is_on(&format!("Name:\tshstk\nSeccomp:\t0\n{features}")),
            expected,
            "{features}"
        );
    }
}

#[test]
fn an_environment_tells_whether_the_loader_will_turn_them_on() {
    for (variable, expected) in [
        ("GLIBC_TUNABLES=glibc.cpu.hwcaps=SHSTK", true),
        ("GLIBC_TUNABLES=glibc.malloc.check=3:glibc.cpu.hwcaps=-AVX2,SHSTK", true),
        ("GLIBC_TUNABLES=glibc.cpu.x86_shstk=on", true),
        ("GLIBC_TUNABLES=glibc.cpu.hwcaps=-SHSTK:glibc.cpu.x86_shstk=off", false),
        ("OLD_GLIBC_TUNABLES=glibc.cpu.hwcaps=SHSTK", false),
    ] {
        assert_eq!(is_asked_for(&format!("A=b\0{variable}\0")), expected, "{variable}");
    }
}
