//! Stripped programs get their names back, and an inlined name gets a way on.

#[path = "../support/debuginfod.rs"]
mod debuginfod;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use self::debuginfod::{Mock, Reply, copy_with, use_server};
use crate::{
    support::{Outcome, Process, Program, Scratch, contractmon, wait_until},
    watching::{Case, VIOLATIONS, start_waiting},
};

const ID: &str = "5ca1ab1e5ca1ab1e";
const FIXED_ID: &str = "f17edf17edf17ed0";

fn with_id(case: &Case, id: &str) -> Case {
    case.built_with(&format!("-Wl,--build-id=0x{id}"))
}

fn account() -> Case {
    with_id(&Case::new("account.c"), ID)
}

/// Its contract's functions keep their names when it is stripped, and their callers do not.
fn exporting_account() -> Case {
    account().built_with("-rdynamic")
}

fn stripped(case: &Case, scratch: &Scratch, name: &str) -> PathBuf {
    copy_with("--strip-all", &case.program.build(), scratch, name)
}

fn run_command(case: &Case, program: &Path) -> Command {
    let mut command = case.monitor("run");
    command.arg("--").arg(program);
    command
}

#[test]
fn a_missing_name_gives_the_build_id_and_any_copy_in_a_debug_dir_supplies_it() {
    let (case, scratch) = (account(), Scratch::new());
    let program = stripped(&case, &scratch, "account");
    // Without DEBUGINFOD_URLS, even the cache is left alone.
    copy_with(
        "--only-keep-debug",
        &case.program.build(),
        &scratch,
        &format!("cache/{ID}/debuginfo"),
    );
    Outcome::of(run_command(&case, &program).env("DEBUGINFOD_CACHE_PATH", scratch.path("cache")))
        .assert_says(125, &[&format!("build id {ID}"), "--debug-dir", "set DEBUGINFOD_URLS"]);
    let case = case.flag(format!("--debug-dir={}", scratch.path("cache").display()));
    case.assert_lines(&Outcome::of(&mut run_command(&case, &program)));
}

/// Debian's server cannot bind to loopback alone, so it gets a network that has nothing else.
struct Isolated(Process);

impl Isolated {
    const URL: &str = "http://127.0.0.1:8002";

    fn serve(scratch: &Scratch, ids: &[&str]) -> Self {
        let script =
            "ip link set lo up && exec debuginfod -p 8002 -c 1 -C2 -g 0 -d \"$1\" -F \"$2\"";
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", script, "sh"]);
        command.args([scratch.path("index.sqlite"), scratch.path("served")]);
        let server =
            Self(Process::start(command.env("DEBUGINFOD_CACHE_PATH", scratch.path("own"))));
        server.0.wait_for("started http server");
        for id in ids {
            wait_until("the server has indexed its files", || {
                // A cache would remember the miss.
                let (cache, mut find) = (Scratch::new(), Command::new("debuginfod-find"));
                let mut find = server.client(find.args(["debuginfo", id]), &cache.path("cache"));
                Outcome::of(&mut find).status == 0
            });
        }
        server
    }

    /// `inner`, in the server's network.
    fn client(&self, inner: &Command, cache: &Path) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.0.pid()));
        command.arg(inner.get_program()).args(inner.get_args());
        use_server(&mut command, Self::URL, cache);
        command
    }
}

#[test]
fn debians_debuginfod_supplies_run_attach_and_check() {
    let (case, scratch) = (account(), Scratch::new());
    let fixed = with_id(&Case::new("account.c").fixed(), FIXED_ID);
    copy_with("--only-keep-debug", &case.program.build(), &scratch, "served/account.debug");
    copy_with("--only-keep-debug", &fixed.program.build(), &scratch, "served/fixed.debug");
    let (program, twin) =
        (stripped(&case, &scratch, "account"), stripped(&fixed, &scratch, "twin"));
    let server = Isolated::serve(&scratch, &[ID, FIXED_ID]);
    let client = |inner: &Command, cache: &str| server.client(inner, &scratch.path(cache));

    case.assert_lines(&Outcome::of(&mut client(&run_command(&case, &program), "run")));
    assert!(scratch.path(&format!("run/{ID}/debuginfo")).is_file());
    Outcome::of(&mut client(run_command(&case, Path::new("env")).arg(&twin), "run")).assert_clean();

    let mut target = start_waiting(&mut Command::new(&program));
    let mut attach = case.monitor("attach");
    attach.args(["--budget=off", "--pid", &target.pid().to_string()]);
    let monitor = Process::start(&mut client(&attach, "attach"));
    monitor.wait_for("attached");
    target.send("\n");
    target.finish();
    case.assert_lines(&monitor.finish());

    let mut check = contractmon();
    check.args(["check", "-c", &case.contract]).arg(&program);
    let first = format!("account.c:{}", case.program.line_with("// first"));
    Outcome::of(&mut client(&check, "check")).assert_says(1, &[&first]);
}

#[test]
fn a_server_that_fails_is_named_and_never_believed() {
    let (case, scratch) = (account(), Scratch::new());
    let program = stripped(&case, &scratch, "account");
    let mock = Mock::start(Reply::NotFound);
    let run = |cache: &str, environment: &[(&str, &str)]| {
        let mut command = run_command(&case, &program);
        use_server(&mut command, &mock.url, &scratch.path(cache));
        Outcome::of(command.envs(environment.iter().copied()))
    };
    // The miss is remembered, and no library is asked for.
    for _ in 0..2 {
        run("absent", &[]).assert_says(125, &[&format!("debuginfod-find debuginfo {ID}")]);
        assert_eq!(mock.requests(), [format!("/buildid/{ID}/debuginfo")]);
    }
    let other_build = with_id(&Case::new("account.c").fixed(), FIXED_ID).program.build();
    for wrong in [other_build, scratch.write("page.html", "<h1>Sign in</h1>")] {
        mock.reply_with(Reply::File(wrong));
        run("wrong", &[]).assert_says(125, &["not the debug file of account", "no function"]);
        assert!(!scratch.path(&format!("wrong/{ID}/debuginfo")).exists());
    }
    run("no tool", &[("PATH", "/nonexistent")])
        .assert_says(125, &["debuginfod-find is not installed"]);
    mock.reply_with(Reply::Hang);
    for limit in ["DEBUGINFOD_TIMEOUT", "DEBUGINFOD_MAXTIME"] {
        run(limit, &[(limit, "1")]).assert_says(125, &[&format!("{limit} sets"), "no function"]);
    }
}

#[test]
fn a_signal_ends_the_wait_for_a_server() {
    let (case, scratch, mock) = (account(), Scratch::new(), Mock::start(Reply::Hang));
    let mut command = run_command(&case, &stripped(&case, &scratch, "account"));
    let run = Process::start(use_server(&mut command, &mock.url, &scratch.path("cache")));
    wait_until("it asks", || !mock.requests().is_empty());
    run.signal(rustix::process::Signal::INT);
    run.finish().assert_says(125, &["interrupted while fetching symbols"]);
}

#[test]
fn a_program_that_a_script_starts_is_named_when_the_report_is_written() {
    let (case, scratch) = (exporting_account(), Scratch::new());
    let program = stripped(&case, &scratch, "account");
    let script = scratch.write("start.sh", format!("{}\n", program.display()));
    let mock = Mock::start(Reply::File(case.program.build()));
    let mut command = run_command(&case, Path::new("sh"));
    let outcome = Outcome::of(use_server(command.arg(script), &mock.url, &scratch.path("cache")));
    case.assert_lines(&outcome);
    let advice = outcome.findings()[0]["advice"].to_string();
    assert!(advice.contains("account.c:") && !advice.contains("+0x"), "{advice}");
}

#[test]
fn replay_names_a_recording_that_was_made_without_symbols() {
    let (case, scratch) = (exporting_account(), Scratch::new());
    let (built, trace) = (case.program.build(), scratch.path("trace"));
    let recorder = case.flag(format!("--record={}", trace.display()));
    let program = stripped(&case, &scratch, "account");
    let nameless = Outcome::of(&mut run_command(&recorder, &program));
    assert_eq!(nameless.status, VIOLATIONS, "{nameless:#?}");
    assert!(nameless.findings()[0]["target"]["calls"][0]["location"]["line"].is_null());
    let named = case.run().findings().remove(0);

    let by_id = format!("by id/.build-id/{}/{}.debug", &ID[..2], &ID[2..]);
    copy_with("--only-keep-debug", &built, &scratch, &by_id);
    copy_with("--only-keep-debug", &built, &scratch, "loose/deep/any.name");
    copy_with("--strip-all", &built, &scratch, "copies/stripped");
    copy_with("--strip-debug", &built, &scratch, "copies/no lines");
    copy_with("--compress-debug-sections", &built, &scratch, "copies/whole");
    let replay = |directory: &str| {
        Outcome::of(
            case.monitor("replay").arg("--debug-dir").arg(scratch.path(directory)).arg(&trace),
        )
    };
    for directory in ["by id", "loose", "copies"] {
        let outcome = replay(directory);
        case.assert_lines(&outcome);
        let finding = &outcome.findings()[0];
        for field in ["id", "function", "suppress"] {
            assert_eq!(finding[field], named[field], "{field} in {directory}");
        }
        assert_eq!(finding["target"]["calls"][0]["stack"][0]["function"], "deposit");
    }
    let other_build = with_id(&Case::new("account.c").fixed(), FIXED_ID).program.build();
    copy_with("--only-keep-debug", &other_build, &scratch, &by_id.replace("by id", "wrong"));
    let outcome = replay("wrong");
    outcome.assert_says(1, &["--debug-dir has no symbols for", ID]);
    assert!(!outcome.stdout.contains("account.c:"), "{outcome:#?}");
    replay("nowhere").assert_says(2, &["is not a directory"]);

    let mock = Mock::start(Reply::File(built));
    let mut command = case.monitor("replay");
    case.assert_lines(&Outcome::of(use_server(
        command.arg(&trace),
        &mock.url,
        &scratch.path("cache"),
    )));
    assert_eq!(mock.requests(), [format!("/buildid/{ID}/debuginfo")]);
}

/// Takes each way on that the error for `name` offers, and requires that calls are then seen.
/// `marked` gives the flags that put an attribute on the function.
fn follow_the_advice(program: &Program, name: &str, marked: Option<fn(&str) -> String>) {
    let scratch = Scratch::new();
    let run = |program: &Program, name: &str| {
        let contract = scratch.write("c.contract", format!("serial s: writes \"{name}\"(M);"));
        let mut command = contractmon();
        command.args(["run", "--format=json", "--evidence=observed", "-c"]).arg(contract);
        Outcome::of(command.arg("--").arg(program.build()))
    };
    let error = run(program, name);
    error.assert_says(125, &["inlined everywhere"]);
    let quoted = |start: &str| -> Vec<&str> {
        let line = error.stderr.lines().find(|line| line.contains(start));
        line.unwrap_or_else(|| panic!("{error:#?}")).split('`').skip(1).step_by(2).collect()
    };
    let (inside, cures) = (quoted("real calls inside")[0], quoted("to keep it a call"));
    let mut ways = vec![run(program, inside), run(&program.clone().flags(cures[1]), name)];
    ways.extend(marked.map(|marked| run(&program.clone().flags(&marked(cures[0])), name)));
    for outcome in ways {
        assert_eq!(outcome.status, 0, "{}\n{outcome:#?}", error.stderr);
        assert_ne!(outcome.summary()["contracts"][0]["targets"], 0, "{outcome:#?}");
    }
}

#[test]
fn an_inlined_name_has_ways_on_that_work() {
    follow_the_advice(&Program::new("programs/inlined.cpp"), "std::map::operator[]", None);
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_keeps_a_call_as_the_advice_says() {
    let cpp = Program::new("programs/inlined.cpp");
    for compiler in ["g++", "clang++"] {
        let marked = |attribute: &str| format!("-DKEEP={attribute}");
        follow_the_advice(&cpp.clone().compiler(compiler), "restock", Some(marked));
    }
    let marked = |attribute: &str| {
        assert_eq!(attribute, "#[inline(never)]");
        "--cfg=keep".to_owned()
    };
    follow_the_advice(&Program::new("programs/inlined.rs"), "inlined::restock", Some(marked));
}

#[test]
fn under_sudo_only_new_files_go_to_the_caller() {
    use std::os::unix::fs::{MetadataExt, symlink};
    let (case, scratch) = (Case::new("account.c"), Scratch::new());
    let run = |record: &str, output: &str| {
        let mut command = case.monitor("run");
        command.arg("--record").arg(scratch.path(record)).arg("--output").arg(scratch.path(output));
        command.env("SUDO_UID", "4242").env("SUDO_GID", "4343").arg("--").arg(case.program.build());
        Outcome::of(&mut command).assert_says(VIOLATIONS, &[]);
    };
    let about = |name: &str| scratch.path(name).metadata().unwrap();
    let owner = |name: &str| [about(name).uid(), about(name).gid()];
    run("trace", "report");
    assert_eq!([owner("trace"), owner("report")], [[4242, 4343]; 2]);
    assert_eq!(about("trace").mode() & 0o777, 0o600);

    symlink(scratch.write("root's", ""), scratch.path("link")).unwrap();
    symlink(scratch.path("not yet"), scratch.path("dangling")).unwrap();
    run("link", "dangling");
    assert_eq!([owner("root's"), owner("not yet")], [[0, 0]; 2]);
}
