//! What a call into one of Debian's libraries costs under that library's pack, with the budget off.

use std::{fs, process::Command};

use anyhow::{Result, ensure};

use super::{
    budget::system_library,
    heading, numbers,
    tools::{Running, Tools},
};
use crate::shell;

/// Long enough in all for the backstops to come back a few times, so that their cost is included.
const TURNS: u64 = 40;
const ROUNDS: u64 = 5000;
const OWN_CONTRACT: &str = "contract c: emulated(K) emulated(K) <- emulated(K);";

struct Library {
    pack: &'static str,
    file: &'static str,
    functions: &'static [&'static str],
    /// A clause that counts a known number of targets in each round.
    counted: (&'static str, u64),
}

const LIBRARIES: [Library; 3] = [
    Library {
        pack: "sqlite3",
        file: "libsqlite3.so.0",
        functions: &["sqlite3_step", "sqlite3_last_insert_rowid", "sqlite3_reset"],
        counted: ("sqlite3_rowid", 1),
    },
    Library {
        pack: "libc",
        file: "libc.so.6",
        functions: &["strtok", "getenv"],
        counted: ("libc_strtok", 1),
    },
    Library {
        pack: "glib",
        file: "libglib-2.0.so.0",
        functions: &["g_hash_table_insert", "g_hash_table_lookup", "g_hash_table_size"],
        counted: ("glib_hash_table", 3),
    },
];

/// The mean microseconds of a call in each copy, which are asked in turn to run their loops.
fn mean_times<const N: usize>(mut copies: [(&mut Running, &str); N]) -> Result<[f64; N]> {
    let mut times = [0.0; N];
    for _ in 0..TURNS {
        for ((copy, name), time) in copies.iter_mut().zip(&mut times) {
            *time += numbers::<1>(&copy.ask(&format!("{name} {ROUNDS}"))?)?[0] / 1e3 / TURNS as f64;
        }
    }
    Ok(times)
}

pub(super) fn run(tools: &Tools) -> Result<()> {
    let glib = shell::output(Command::new("pkg-config").args(["--cflags", "--libs", "glib-2.0"]))?;
    let program =
        shell::compile("xtask/programs/libraries.c", "libraries", &format!("-lsqlite3 {glib}"))?;
    // The kernel would apply bpftrace's uretprobes to any other probed process of the same file.
    let private = tools.scratch("private-libraries");
    fs::create_dir_all(&private)?;
    heading(
        "A call into a real library",
        &["Pack", "contractmon adds", "bpftrace adds", "Ratio", "One emulated probe", "Ratio"],
    );
    for Library { pack, file, functions, counted: (clause, each_round) } in LIBRARIES {
        fs::copy(system_library(file)?, private.join(file))?;
        let start = || Running::until(&mut Command::new(&program), "ready");
        let (mut alone, mut watched, mut own) = (start()?, start()?, start()?);
        let mut traced =
            Running::until(Command::new(&program).env("LD_LIBRARY_PATH", &private), "ready")?;
        let _peer = tools.bpftrace(traced.pid(), &private.join(file), functions)?;
        let attach = |pid, contract: &str| {
            tools.attach_with(pid, contract, &["--budget=off", "--evidence=observed"])
        };
        let monitor = attach(watched.pid(), &format!("include {pack:?};"))?;
        let _own_monitor = attach(own.pid(), OWN_CONTRACT)?;
        let [bare, ours, theirs, two_probes] = mean_times([
            (&mut alone, pack),
            (&mut watched, pack),
            (&mut traced, pack),
            (&mut own, "own"),
        ])?;
        let summary = monitor.stop()?;
        let mut clauses = summary["contracts"].as_array().into_iter().flatten();
        ensure!(
            clauses
                .any(|own| own["name"] == clause && own["targets"] == each_round * TURNS * ROUNDS),
            "calls were missed: {summary}"
        );
        let (ours, theirs, probe) = (ours - bare, theirs - bare, two_probes / 2.0);
        println!(
            "| {pack} | {ours:.2} µs | {theirs:.2} µs | {:.2} | {probe:.2} µs | {:.1} |",
            ours / theirs,
            ours / probe
        );
    }
    Ok(())
}
