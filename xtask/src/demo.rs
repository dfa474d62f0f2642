//! A real case, buggy and then fixed.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::{java, shell};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Case {
    Sqlite,
    Java,
}

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(value_enum, default_value = "sqlite")]
    case: Case,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    match args.case {
        Case::Sqlite => sqlite(),
        Case::Java => activemq(),
    }
}

/// Watching a JVM needs no privileges.
fn activemq() -> Result<()> {
    let (classes, contractmon) = (java::compile()?, shell::release_binary()?);
    for (is_fixed, story, expected) in [
        (false, "Two consumers join a queue of Debian's ActiveMQ at once", 66),
        (true, "The same program, holding one lock across each addConsumer", 0),
    ] {
        let flag = format!("-Dfixed={is_fixed}");
        println!("\n== {story}\n$ contractmon run --noise -- java {flag} real.Selectors\n");
        let mut watch = Command::new(&contractmon);
        watch.args([
            "run",
            "--noise",
            "--output",
            "-",
            "--",
            &format!("{}/bin/java", java::JDK),
            &flag,
        ]);
        let status = watch
            .args(["-cp", &classes, "real.Selectors"])
            .arg(shell::target_dir().join("xtask"))
            .status()?;
        ensure!(
            status.code() == Some(expected),
            "expected exit status {expected}, but got {status}"
        );
    }
    Ok(())
}

fn sqlite() -> Result<()> {
    shell::install(&["gcc", "libc6-dev", "libsqlite3-dev"])?;
    let contractmon = shell::release_binary()?;
    for (name, flags, story, expected) in [
        (
            "orders",
            "",
            "Two threads share a connection, and one asks for the id of the row that it inserted",
            66,
        ),
        (
            "orders-fixed",
            "-DFIXED",
            "The same program, holding sqlite3_db_mutex across the pair",
            0,
        ),
    ] {
        let program =
            shell::compile("tests/programs/sqlite.c", name, &format!("{flags} -lsqlite3"))?;
        println!("\n== {story}\n$ contractmon run -c sqlite3 -- {name}\n");
        let mut watch = shell::as_root(&contractmon);
        let status =
            watch.args(["run", "-c", "sqlite3", "--output", "-", "--"]).arg(program).status()?;
        ensure!(
            status.code() == Some(expected),
            "expected exit status {expected}, but got {status}"
        );
    }
    Ok(())
}
