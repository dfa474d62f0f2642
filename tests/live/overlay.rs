//! Probes go on the file that a process really has mapped.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;

use crate::{
    harmless::has_probes,
    support::{Outcome, Process, Program, Scratch, wait_until},
    watching::{Case, start_waiting},
};

/// An overlay in a mount namespace of its own, with `program` and maybe a library in its lower layer.
struct Container {
    scratch: Scratch,
    /// Keeps the namespace alive.
    holder: Process,
}

impl Container {
    fn new(program: &Path, library: Option<&Path>) -> Self {
        // The layers are on a tmpfs that only the namespace has. Their names need escaping.
        let script = r#"set -e; cd "$1"; mount -t tmpfs layers layers
            mkdir "layers/a b" layers/empty layers/upper layers/work
            cp "$2" "layers/a b/program"; [ -z "$3" ] || cp "$3" "layers/a b"
            mount -t overlay overlay merged \
                -o "lowerdir=$1/layers/empty:$1/layers/a b,upperdir=$1/layers/upper,workdir=$1/layers/work"
            echo mounted; read line"#;
        let scratch = Scratch::new();
        ["layers", "merged"].iter().for_each(|name| fs::create_dir(scratch.path(name)).unwrap());
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c", script, "sh"]).arg(scratch.path("."));
        let holder = Process::start(command.arg(program).args(library));
        holder.wait_for("mounted");
        Self { scratch, holder }
    }

    /// A command that runs in the namespace.
    fn enter(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--mount", "--target", &self.holder.pid().to_string()]).arg(program.as_ref());
        command
    }

    fn start(&self, arguments: &[&str]) -> Process {
        let mut command = self.enter(self.scratch.path("merged/program"));
        start_waiting(command.args(arguments).env("LD_LIBRARY_PATH", self.scratch.path("merged")))
    }

    /// Runs a shell script in the overlay.
    fn change(&self, script: &str) {
        let mut command = self.enter("sh");
        command.args(["-ec", &format!("cd \"$0\"; {script}")]).arg(self.scratch.path("merged"));
        Outcome::of(&mut command).assert_says(0, &[]);
    }

    /// As a container's own processes see things.
    fn hide_layers(&self) {
        self.change("umount --lazy ../layers");
    }
}

fn library() -> PathBuf {
    let flags = "-shared -fPIC -Wl,-soname,libledger.so";
    Program::new("programs/ledger.c").flags(flags).named("libledger.so").build()
}

fn library_user() -> Case {
    Case::new("ledger_user.c").built_with(&library().to_string_lossy())
}

/// Attaches from outside the namespace, with `change` made while the program waits.
fn watch_after(case: &Case, change: &str) -> Outcome {
    let container = Container::new(&case.program.build(), Some(&library()));
    let program = container.start(&[]);
    container.change(change);
    case.watch(program.pid(), program)
}

#[test]
fn a_program_that_was_copied_up_or_replaced_is_still_watched() {
    let case = Case::new("account.c").flag("--evidence=observed");
    for change in [
        "chmod 700 program",
        "mv program renamed",
        "cp /bin/true new; mv new program",
        "chmod 700 program; rm program",
    ] {
        let outcome = watch_after(&case, change);
        assert_eq!(outcome.verdicts(), ["account observed"], "{change}: {outcome:#?}");
        case.assert_lines(&outcome);
    }
    watch_after(&case.fixed(), "chmod 700 program").assert_clean();
}

#[test]
fn a_library_that_was_copied_up_or_overwritten_is_still_watched() {
    let case = library_user().flag("--evidence=observed");
    for change in ["touch libledger.so", "cat /bin/true >libledger.so", ": >libledger.so"] {
        assert_eq!(watch_after(&case, change).verdicts(), ["ledger observed"], "{change}");
    }
    watch_after(&case.fixed(), "touch libledger.so").assert_clean();
}

#[test]
fn of_two_processes_each_is_probed_in_the_copy_that_it_maps() {
    let case = Case::new("account.c").flag("--evidence=observed");
    let container = Container::new(&case.program.build(), None);
    let before = container.start(&[]);
    container.change("chmod 700 program");
    let after = container.start(&[]);
    for program in [before, after] {
        assert_eq!(case.watch(program.pid(), program).verdicts(), ["account observed"]);
    }
}

#[test]
fn a_monitor_inside_the_namespace_finds_the_lower_file_too() {
    let case = Case::new("account.c").flag("--evidence=observed");
    let container = Container::new(&case.program.build(), None);
    let mut program = container.start(&[]);
    container.change("chmod 700 program");
    let attach = case.monitor("attach");
    let mut inside = container.enter(attach.get_program());
    inside.args(attach.get_args()).args(["--budget=off", "--pid", &program.pid().to_string()]);
    let monitor = Process::start(&mut inside);
    monitor.wait_for("attached");
    program.send("\n");
    assert_eq!(program.finish().status, 0);
    assert_eq!(monitor.finish().verdicts(), ["account observed"]);
}

#[test]
fn where_the_lower_layer_is_out_of_reach_only_a_copied_up_file_is_refused() {
    let case = Case::new("account.c").flag("--evidence=observed");
    let container = Container::new(&case.program.build(), None);
    container.hide_layers();
    let [untouched, copied] = [(); 2].map(|()| container.start(&[]));
    assert_eq!(case.watch(untouched.pid(), untouched).verdicts(), ["account observed"]);
    container.change("chmod 700 program");
    let refused = case.attach_to(copied.pid()).finish();
    refused.assert_says(2, &["merged/program put no breakpoint", "copied the file up"]);
    assert!(!refused.stderr.contains("attached"), "{refused:#?}");
    assert_eq!(copied.finish().status, 0);
}

/// The main thread's exit makes the monitor place every probe again, on any kernel.
#[test]
fn a_copy_up_after_attaching_is_followed_or_reported() {
    let case = Case::new("lifecycle.c").contract("account.contract").flag("--evidence=observed");
    for is_hidden in [false, true] {
        let container = Container::new(&case.program.build(), None);
        if is_hidden {
            container.hide_layers();
        }
        let mut program = container.start(&["early", "wait"]);
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("attached");
        container.change("chmod 700 program");
        program.send("\n");
        if is_hidden {
            monitor.finish().assert_says(2, &["copied the file up"]);
            continue;
        }
        wait_until("it attaches again", || monitor.printed()[1].matches("attached").count() == 2);
        assert_eq!(program.finish().status, 0);
        assert_eq!(monitor.finish().verdicts(), ["account observed"]);
    }
}

#[test]
fn windows_go_on_after_a_copy_up() {
    // A small budget is overspent even by a program that gets little of a busy machine.
    let case = Case::new("busy.c").contract("account.contract").flag("--budget=2%");
    let container = Container::new(&case.program.build(), None);
    let mut program = container.start(&[]);
    program.send("hot calls\n");
    let monitor = case.attach_to(program.pid());
    monitor.wait_for("contract probes do not fit the budget");
    container.change("chmod 700 program");
    // A calm program has long windows, which are sure to hold a whole bug.
    program.send("calm\n");
    wait_until("a later window sees the bug", || {
        program.send("bug\n".repeat(20));
        monitor.printed().concat().contains("observed violation of account")
    });
    monitor.signal(Signal::INT);
    assert_eq!(monitor.finish().status, 1);
}

#[test]
fn code_that_takes_no_breakpoint_is_refused() {
    let case = Case::new("writable_code.c").contract("account.contract");
    let program = case.start();
    case.attach_to(program.pid()).finish().assert_says(2, &["put no breakpoint", "writable"]);
    assert!(!has_probes(program.pid()));
    assert_eq!(program.finish().status, 0);
}
