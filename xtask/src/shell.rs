//! Running other programs, and installing them first.

use std::{
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

pub(crate) fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

pub(crate) fn target_dir() -> PathBuf {
    root().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

pub(crate) fn cargo() -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.current_dir(root());
    command
}

pub(crate) fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} failed: {status}");
    Ok(())
}

/// Its standard output.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

pub(crate) fn is_root() -> bool {
    use std::os::unix::fs::MetadataExt;
    Path::new("/proc/self").metadata().is_ok_and(|process| process.uid() == 0)
}

/// Through `sudo` if need be, with the environment that finds the user's Rust toolchain.
pub(crate) fn as_root(program: impl AsRef<std::ffi::OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    let path = std::env::var("PATH").unwrap_or_default();
    command.args(["--preserve-env", "env", &format!("PATH={path}:/usr/sbin:/sbin")]);
    command.arg(format!("HOME={}", std::env::var("HOME").unwrap_or_default())).arg(program);
    command
}

/// Installs those of the Debian packages that are missing, and starts none of their services.
pub(crate) fn install(packages: &[&str]) -> Result<()> {
    let is_installed = |package: &str| {
        let query = Command::new("dpkg-query")
            .args(["--show", "--showformat=${db:Status-Status}", package])
            .output();
        query.is_ok_and(|query| query.stdout.starts_with(b"installed"))
    };
    let missing: Vec<&str> =
        packages.iter().copied().filter(|package| !is_installed(package)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    ensure!(
        Path::new("/usr/bin/apt-get").exists(),
        "set-up needs Debian's apt-get, to install: {}",
        missing.join(" ")
    );
    eprintln!("Installing {}", missing.join(" "));
    run(as_root("apt-get").args(["update", "-qq"]))?;
    // `invoke-rc.d` starts nothing in run level 1.
    let mut apt = as_root("env");
    apt.args([
        "DEBIAN_FRONTEND=noninteractive",
        "RUNLEVEL=1",
        "apt-get",
        "install",
        "-y",
        "-qq",
        "--no-install-recommends",
    ]);
    run(apt.args(missing).stdout(Stdio::null()))
}

/// Builds the release binary, and returns its path.
pub(crate) fn release_binary() -> Result<PathBuf> {
    run(cargo().args(["build", "--release", "--locked", "--package", "contract-user"]))?;
    Ok(target_dir().join("release/contractmon"))
}

/// Compiles a C source of the repository, and returns the program's path.
pub(crate) fn compile(source: &str, name: &str, flags: &str) -> Result<PathBuf> {
    let directory = target_dir().join("xtask");
    std::fs::create_dir_all(&directory)?;
    let program = directory.join(name);
    let mut gcc = Command::new("gcc");
    gcc.current_dir(root())
        .args(["-g", "-O2", "-pthread", "-Wall", "-Wextra", "-Werror", source, "-o"])
        .arg(&program);
    run(gcc.args(flags.split_whitespace()))?;
    Ok(program)
}
