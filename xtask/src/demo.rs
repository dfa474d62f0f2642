//! The SQLite case, buggy and then fixed.

use anyhow::{Result, ensure};

use crate::shell;

pub(crate) fn run() -> Result<()> {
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
