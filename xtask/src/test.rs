//! Runs the tests: the ordinary ones, then those that need root or other tools.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

use crate::shell;

/// The test targets that `cargo test` leaves out.
const SUITES: &[&str] = &["live", "language", "check", "service"];

/// Windows need multi links, which that kernel lacks. The others repeat the same kernel features
/// for other compilers and C libraries, or hundreds of times, which would take hours when emulated.
const NOT_IN_VM: &[&str] = &[
    "budget::windows_",
    "libraries::hot_",
    "tasks::tokio_",
    "overlay::windows_",
    "soak::",
    "glibc_static",
    "musl_",
    "libstdcxx",
    "libcxx",
    "inside_node",
    "inside_the_jvm",
    "ffmpeg_",
    "varnish_",
    "every_compiler",
    "damaged_files",
    "broad_enough",
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run only this suite
    #[arg(long, value_parser = SUITES.to_vec())]
    suite: Option<String>,
    /// Then run the live tests again on Debian's 6.1 kernel, in QEMU
    #[arg(long)]
    vm: bool,
    /// Passed to the test binaries, such as a name to filter by
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    test_args: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    install_packages()?;
    if args.suite.is_none() {
        shell::run(shell::cargo().args(["test", "--locked", "--"]).args(&args.test_args))?;
    }
    for suite in
        SUITES.iter().filter(|suite| args.suite.as_deref().is_none_or(|only| only == **suite))
    {
        shell::run(shell::as_root(build_suite(suite)?).args(&args.test_args))?;
    }
    if args.vm {
        let skips = NOT_IN_VM.iter().map(|name| format!("--skip={name}"));
        crate::vm::run(
            &build_suite("live")?,
            &args.test_args.iter().cloned().chain(skips).collect::<Vec<_>>(),
        )?;
    }
    Ok(())
}

fn install_packages() -> Result<()> {
    let mut lists = String::new();
    for list in fs::read_dir(shell::root().join("xtask/packages"))? {
        lists += &fs::read_to_string(list?.path())?;
        lists.push('\n');
    }
    shell::install(
        &lists
            .lines()
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
            .collect::<Vec<_>>(),
    )
}

/// Builds as the user, so that only the tests themselves run as root.
fn build_suite(suite: &str) -> Result<PathBuf> {
    let mut build = shell::cargo();
    build.args([
        "test",
        "--locked",
        "--no-run",
        "--message-format=json-render-diagnostics",
        "--test",
        suite,
    ]);
    let messages = shell::output(&mut build)?;
    let executable = messages.lines().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        Some(PathBuf::from(
            message["executable"].as_str().filter(|_| message["target"]["name"] == suite)?,
        ))
    });
    executable.with_context(|| format!("cargo built no test binary for {suite}"))
}
