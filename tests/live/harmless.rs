//! The watched program behaves as it does unwatched, whatever it does and whatever befalls the monitor.

use std::{fs::File, os::unix::fs::FileExt, time::Duration};

use rustix::process::Signal;

use crate::{
    support::{Outcome, Process, Program, wait_until},
    watching::Case,
};

/// The same output as without the monitor, and the bug is still found.
#[track_caller]
fn assert_unharmed(case: &Case, verdict: &str) -> Outcome {
    let alone = Outcome::of(&mut case.command());
    let watched = case.run();
    assert_eq!((alone.status, &watched.stdout), (0, &alone.stdout), "{watched:#?}");
    assert!(watched.verdicts().iter().any(|found| found == verdict), "{watched:#?}");
    watched
}

fn unwinding(way: &str) -> Case {
    Case::new("unwinding.cpp").contract("account.contract").argument(way)
}

#[test]
fn exceptions_longjmp_and_cancellation_pass_through() {
    for way in ["exception", "longjmp", "cancellation"] {
        for level in ["-O0", "-O2"] {
            let case = unwinding(way).built_with(level).flag("--evidence=observed");
            let outcome = assert_unharmed(&case, "account observed");
            case.assert_lines(&outcome);
            assert_ne!(outcome.summary()["doubts"], 0, "{way} {level}: {outcome:#?}");
            case.fixed().run().assert_clean();
        }
    }
}

#[test]
fn a_call_that_never_returns_causes_no_report() {
    for way in ["exception", "longjmp"] {
        let outcome = unwinding(way).argument("no bug").run();
        assert_eq!((outcome.status, &outcome.summary()["doubts"]), (0, &1.into()), "{outcome:#?}");
    }
}

#[test]
fn swapcontext_and_backtrace_pass_through() {
    for way in ["fiber", "backtrace"] {
        let case = unwinding(way).flag("--evidence=observed");
        assert_unharmed(&case, "account observed");
        case.fixed().run().assert_clean();
    }
}

#[test]
fn programs_that_switch_or_read_their_stacks_are_unharmed() {
    for trick in ["-DFIBERS", "-DCALLER", "-DWALKER -fno-omit-frame-pointer", "-DALTERNATE_STACK"] {
        let case = Case::new("tricks.c").contract("account.contract").built_with(trick);
        assert_unharmed(&case, "account observed");
        case.fixed().run().assert_clean();
    }
}

#[test]
fn a_watch_on_one_user_of_a_library_does_not_harm_another() {
    let library = Program::new("programs/visitor.c").flags("-DLIBRARY -shared -fPIC").build();
    let plain = Case::new("visitor.c").built_with(&library.to_string_lossy());
    let program = plain.start();
    let monitor = plain.attach_to(program.pid());
    monitor.wait_for("attached");
    // Linked now, since loading the unwinder in mid-call could change the probes and make a gap.
    let tracing = plain.built_with("-DBACKTRACE -Wl,--no-as-needed -lgcc_s");
    let (alone, watched) = (Outcome::of(&mut tracing.command()), tracing.run());
    assert_eq!((watched.status, &watched.stdout), (0, &alone.stdout));
    assert_eq!(watched.summary()["contracts"][0]["spoilers"], 1);
    assert_eq!(program.finish().status, 0);
    assert_eq!(monitor.finish().summary()["contracts"][0]["spoilers"], 1);
}

#[test]
fn a_process_under_seccomp_is_unharmed() {
    let case = Case::new("tricks.c").contract("account.contract").argument("seccomp");
    assert_unharmed(&case, "account observed");
    assert_eq!(case.attach().verdicts(), ["account observed"]);
    case.fixed().attach().assert_clean();
}

#[test]
fn rust_panics_pass_through_under_both_manglings() {
    for flags in ["", "-Csymbol-mangling-version=v0"] {
        let case = Case::new("panics.rs").built_with(flags);
        let outcome = assert_unharmed(&case, "shelf observed");
        // One for each instantiation, and the note about invisible locks just once.
        assert_eq!(outcome.summary()["contracts"][0]["observed"], 2);
        assert_eq!(outcome.findings()[0]["values"]["L"], "top");
        assert_eq!(outcome.stderr.matches("only observed violations are reported").count(), 1);
        case.fixed().run().assert_clean();
    }
}

#[test]
fn go_is_refused() {
    let case = Case::new("gopher.go").contract("account.contract");
    let run = case.run();
    run.assert_says(125, &["is Go code", "goroutines"]);
    assert_eq!(run.stdout, "");
    let program = case.start();
    case.attach_to(program.pid()).finish().assert_says(2, &["is Go code"]);
    assert_eq!(program.finish().status, 0);
}

/// Whether the process's code differs from its files', as it does where there is a breakpoint.
pub(crate) fn has_probes(pid: u32) -> bool {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()).any(|fields| {
        let [range, "r-xp", offset, _, _, path] = fields[..] else { return false };
        let hex = |digits| u64::from_str_radix(digits, 16).unwrap();
        let (start, end) =
            range.split_once('-').map(|(start, end)| (hex(start), hex(end))).unwrap();
        let Ok(file) = File::open(path) else { return false };
        let [mut mapped, mut stored] = [(); 2].map(|()| vec![0; (end - start) as usize]);
        memory.read_exact_at(&mut mapped, start).unwrap();
        let length = file.read_at(&mut stored, hex(offset)).unwrap();
        mapped[..length] != stored[..length]
    })
}

fn busy() -> Case {
    Case::new("busy.c").contract("account.contract")
}

#[test]
fn killing_the_monitor_at_any_moment_leaves_the_target_running_and_no_probe() {
    let mut program = busy().start();
    program.send("hot calls\n");
    for delay in [0, 20, 40, 70, 110, 160, 250].map(Some).into_iter().chain([None]) {
        let monitor = busy().attach_to(program.pid());
        match delay {
            Some(delay) => std::thread::sleep(Duration::from_millis(delay)),
            None => assert!(!monitor.wait_for("attached").is_empty() && has_probes(program.pid())),
        }
        monitor.signal(Signal::KILL);
        assert_eq!(monitor.finish().status, 137);
        wait_until("the probes are gone", || !has_probes(program.pid()));
    }
    program.send("exit 0\n");
    program.finish().assert_says(0, &["exit 0"]);
}

#[test]
fn killing_run_at_any_moment_leaves_its_program_running() {
    for delay in [0, 1, 3, 6, 12, 25, 60, 400] {
        let mut run = Process::start(&mut busy().run_command());
        wait_until("the program is forked", || run.has_child());
        std::thread::sleep(Duration::from_millis(delay));
        run.signal(Signal::KILL);
        run.send("calls 1000\nstill alive\n");
        run.finish().assert_says(137, &["still alive"]);
    }
}

#[test]
fn an_unwatched_child_does_not_keep_its_parents_breakpoints() {
    let mut program = busy().start();
    let monitor = busy().flag("--no-follow").attach_to(program.pid());
    monitor.wait_for("attached");
    program.send("fork\n");
    let child = program.wait_for("child ").parse().unwrap();
    if crate::budget::has_multi_links() {
        wait_until("the child is clean", || !has_probes(child));
    }
    assert!(has_probes(program.pid()));
    monitor.signal(Signal::TERM);
    assert_eq!(monitor.finish().status, 0);
    wait_until("both are clean", || !has_probes(child) && !has_probes(program.pid()));
}

#[test]
fn another_process_of_the_same_file_is_neither_probed_nor_heard() {
    let (watched, mut other) = (busy().start(), busy().start());
    let monitor = busy().attach_to(watched.pid());
    monitor.wait_for("attached");
    other.send("bug\n");
    other.wait_for("bug");
    assert!(has_probes(watched.pid()) && !has_probes(other.pid()));
    monitor.signal(Signal::TERM);
    assert_eq!(monitor.finish().summary()["events"], 0);
}
