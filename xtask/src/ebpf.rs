//! Builds the eBPF object that is checked in, and tells when it is stale.
//!
//! The BPF target needs `core` built from source. Debian's `rustc-web` ships that source, and an
//! LLVM for `bpf-linker` to match, so the user's own toolchain is left alone.

use std::{fs, path::PathBuf, process::Command};

use anyhow::Result;

use crate::shell::{self, root};

const OBJECT: &str = "crates/probe/src/contractmon.bpf.o";
const LINKER_VERSION: &str = "0.13.0";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run clippy on the eBPF code first
    #[arg(long)]
    clippy: bool,
}

pub(crate) fn build(args: &Args) -> Result<()> {
    install_toolchain()?;
    if args.clippy {
        shell::install(&["rust-web-clippy"])?;
        shell::run(bpf_cargo("clippy").args(["--", "-D", "warnings"]))?;
    }
    shell::run(&mut bpf_cargo("build"))?;
    let built = shell::target_dir().join("ebpf/bpfel-unknown-none/release/contract-ebpf");
    // DWARF was needed only to derive BTF from.
    shell::run(
        Command::new(format!("{LLVM_BIN}/llvm-objcopy"))
            .arg("--strip-debug")
            .arg(built)
            .arg(root().join(OBJECT)),
    )?;
    fs::write(checksums_path(), checksums()?)?;
    eprintln!("Wrote {OBJECT}");
    Ok(())
}

fn install_toolchain() -> Result<()> {
    shell::install(&["rustc-web", "cargo-web", "rust-web-src", "llvm-22-dev", "g++"])?;
    let version = Command::new("bpf-linker").arg("--version").env("PATH", path()).output();
    if version
        .is_ok_and(|version| String::from_utf8_lossy(&version.stdout).contains(LINKER_VERSION))
    {
        return Ok(());
    }
    let mut install = shell::cargo();
    install.args([
        "install",
        "bpf-linker",
        "--version",
        LINKER_VERSION,
        "--locked",
        "--no-default-features",
    ]);
    install.args(["--features", "llvm-22", "--root"]).arg(shell::target_dir().join("tools"));
    shell::run(install.env("PATH", format!("{LLVM_BIN}:{}", std::env::var("PATH")?)))
}

/// Debian's cargo and rustc come before rustup's.
fn path() -> String {
    let tools = shell::target_dir().join("tools/bin");
    format!("{}:/usr/bin:{}", tools.display(), std::env::var("PATH").unwrap_or_default())
}

fn bpf_cargo(subcommand: &str) -> Command {
    let home = std::env::var("HOME").unwrap_or_default();
    let cargo_home = std::env::var("CARGO_HOME").unwrap_or_else(|_| format!("{home}/.cargo"));
    let registries =
        fs::read_dir(format!("{cargo_home}/registry/src")).into_iter().flatten().flatten();
    let mut flags = ["-Cdebuginfo=2", "-Clink-arg=--btf", "--cfg=bpf_target_arch=\"x86_64\""]
        .map(str::to_owned)
        .to_vec();
    // The object must not depend on where it was built.
    flags.push(format!("--remap-path-prefix={}=.", root().display()));
    flags.extend(
        registries
            .map(|registry| format!("--remap-path-prefix={}=crates", registry.path().display())),
    );

    // Called directly, since `cargo clippy` would find rustup's.
    let mut command = Command::new(if subcommand == "clippy" {
        "/usr/bin/cargo-clippy"
    } else {
        "/usr/bin/cargo"
    });
    command.args([
        subcommand,
        "--package",
        "contract-ebpf",
        "--release",
        "--locked",
        "--target",
        "bpfel-unknown-none",
    ]);
    command
        .args(["-Zbuild-std=core", "--target-dir"])
        .arg(shell::target_dir().join("ebpf"))
        .current_dir(root());
    command
        .env("PATH", path())
        .env("CARGO", "/usr/bin/cargo")
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_BOOTSTRAP", "1");
    command.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")).env_remove("LD_LIBRARY_PATH");
    command
}

fn checksums_path() -> PathBuf {
    root().join(OBJECT).with_extension("sha256")
}

/// Of the object and all its sources, as `sha256sum` prints them.
fn checksums() -> Result<String> {
    let mut files = vec![OBJECT.to_owned()];
    for package in ["contract-common", "contract-ebpf"] {
        files.push(format!("{package}/Cargo.toml"));
        for entry in fs::read_dir(root().join(package).join("src"))? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            files.extend(name.ends_with(".rs").then(|| format!("{package}/src/{name}")));
        }
    }
    files.sort();
    crate::agent::checksums_of(files.iter().map(|file| root().join(file)).collect())
}

#[test]
fn the_checked_in_object_is_built_from_these_sources() {
    let recorded = fs::read_to_string(checksums_path()).unwrap();
    assert_eq!(
        recorded,
        checksums().unwrap(),
        "the eBPF object is stale: run `cargo xtask build-ebpf`"
    );
}
