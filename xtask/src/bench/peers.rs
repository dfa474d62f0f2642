//! The same workloads, and the test suite's bugs, under other tools.

use std::{path::Path, process::Command};

use anyhow::Result;

use super::{
    budget::{CONTRACT, SOURCE, WORKLOADS, c_library},
    heading, median, numbers,
    tools::{Running, Tools},
};
use crate::shell;

const BUGS: [&str; 9] = [
    "account.c",
    "coord03.c",
    "coord04.c",
    "local.c",
    "nasa.c",
    "link_manager.c",
    "lucky.c",
    "sqlite.c",
    "plain_race.c",
];
const SANITIZE: &str = "-fsanitize=thread";

pub(super) fn run(tools: &Tools) -> Result<()> {
    slowdowns(tools)?;
    bugs(tools)
}

/// gcc 12's ThreadSanitizer cannot start under the address randomisation of recent kernels.
fn sanitized(program: &Path) -> Command {
    let mut command = Command::new("setarch");
    command.arg("--addr-no-randomize").arg(program);
    command
}

fn helgrind(program: &Path) -> Command {
    let mut command = Command::new("valgrind");
    command
        .args(["--tool=helgrind", "--quiet", "--fair-sched=yes", "--error-exitcode=66"])
        .arg(program);
    command
}

fn slowdowns(tools: &Tools) -> Result<()> {
    let plain = shell::compile(SOURCE, "service", "")?;
    let instrumented = shell::compile(SOURCE, "service-tsan", SANITIZE)?;
    heading(
        "Slowdown",
        &[
            "Workload",
            "contractmon",
            "contractmon, budget off",
            "bpftrace, counting",
            "ThreadSanitizer",
            "Helgrind",
        ],
    );
    for [name, kind, rate] in WORKLOADS {
        let mut native = Running::start(Command::new(&plain).args([kind, rate]))?;
        let steps = native.line_with("ready")?.replace("ready ", "");
        let start = |mut command: Command| {
            let quiet = command
                .env("STEPS", &steps)
                .env("TSAN_OPTIONS", "report_bugs=0")
                .env("VALGRIND_OPTS", "--log-file=/dev/null");
            Running::until(quiet.args([kind, rate]), "ready")
        };
        let seconds_each = |program: &mut Running, seconds: f64| {
            numbers(&program.ask(&format!("{seconds} 0"))?).map(|[calls, total]| total / calls)
        };
        print!("| {name} |");
        for tool in 0..5 {
            let mut program = start(match tool {
                3 => sanitized(&instrumented),
                4 => helgrind(&plain),
                _ => Command::new(&plain),
            })?;
            let _watcher = match (tool, kind) {
                (0, _) => Some(tools.attach(program.pid(), CONTRACT, "2%")?),
                (1, _) => Some(tools.attach(program.pid(), CONTRACT, "off")?),
                (2, "calls") => Some(tools.bpftrace(program.pid(), &plain, &["get", "set"])?),
                (2, _) => Some(tools.bpftrace(
                    program.pid(),
                    &c_library()?,
                    &["pthread_mutex_lock", "pthread_mutex_unlock"],
                )?),
                _ => None,
            };
            let before = seconds_each(&mut native, 0.5)?;
            let with_tool = seconds_each(&mut program, if tool == 0 { 6.0 } else { 1.5 })?;
            let slowdown = 2.0 * with_tool / (before + seconds_each(&mut native, 0.5)?);
            print!(" {slowdown:.*}× |", if slowdown < 10.0 { 2 } else { 0 });
        }
        println!();
    }
    Ok(())
}

/// A program from start to end, as in a test suite. Helgrind would take minutes.
pub(super) fn whole_runs(tools: &Tools) -> Result<()> {
    const INSERTS: &str = "xtask/programs/inserts.c";
    const ROWS: &str = "20000";
    let plain = shell::compile(INSERTS, "inserts", "-lsqlite3")?;
    let instrumented = shell::compile(INSERTS, "inserts-tsan", &format!("-lsqlite3 {SANITIZE}"))?;
    let ours = |evidence: &str| {
        let mut run = Command::new(&tools.contractmon);
        run.args(["run", "-c", "sqlite3", "--strict", "--evidence", evidence, "--output"]);
        run.arg(tools.scratch("report")).arg(&plain);
        run
    };
    let seconds =
        |mut command: Command| numbers(&shell::output(command.arg(ROWS))?).map(|[seconds]| seconds);
    heading(
        "Slowdown of a whole run",
        &["Workload", "run", "run --evidence observed", "ThreadSanitizer"],
    );
    print!("| Two threads inserting into SQLite |");
    for tool in 0..3 {
        let ratios = (0..5).map(|_| {
            let with_tool = seconds(match tool {
                0 => ours("predicted"),
                1 => ours("observed"),
                _ => sanitized(&instrumented),
            })?;
            Ok(with_tool / seconds(Command::new(&plain))?)
        });
        print!(" {:.1}× |", median(ratios.collect::<Result<_>>()?));
    }
    println!();
    Ok(())
}

fn bugs(tools: &Tools) -> Result<()> {
    heading("Bugs found", &["Program", "contractmon", "ThreadSanitizer", "Helgrind"]);
    for bug in BUGS {
        let source = format!(
            "{}/{bug}",
            if bug == "plain_race.c" { "xtask/programs" } else { "tests/programs" }
        );
        let contract = match bug {
            "sqlite.c" => "sqlite3".into(),
            "plain_race.c" => shell::root().join("tests/programs/account.contract"),
            _ => shell::root().join(&source).with_extension("contract"),
        };
        // Each tool's exit status for the buggy program, then for its twin.
        let mut reports = Vec::new();
        for flags in ["-lsqlite3", "-lsqlite3 -DFIXED"] {
            let plain = shell::compile(&source, "bug", flags)?;
            let instrumented = shell::compile(&source, "bug-tsan", &format!("{flags} {SANITIZE}"))?;
            let mut ours = Command::new(&tools.contractmon);
            ours.args(["run", "-c"]).arg(&contract).arg(&plain);
            for mut tool in [ours, sanitized(&instrumented), helgrind(&plain)] {
                let status = tool.output()?.status.code();
                anyhow::ensure!(matches!(status, Some(0 | 66)), "{tool:?} failed");
                reports.push(status == Some(66));
            }
        }
        let verdicts = (0..3).map(|tool| match (reports[tool], reports[tool + 3]) {
            (true, false) => "found",
            (_, true) => "reports the twin too",
            (false, false) => "missed",
        });
        println!("| {bug} | {} |", verdicts.collect::<Vec<_>>().join(" | "));
    }
    Ok(())
}
