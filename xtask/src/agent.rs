//! Builds the Java agent's jar that is checked in, and tells when it is stale.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::{
    java::JDK,
    shell::{self, root},
};

const SOURCES: &str = "crates/jvm/agent";
const JAR: &str = "crates/jvm/src/contractmon-agent.jar";
const ASM: &str =
    "/usr/share/java/asm.jar:/usr/share/java/asm-tree.jar:/usr/share/java/asm-commons.jar";
/// The package that the runtime is written in. Its classes are renamed into `java.lang`.
const RUNTIME: &str = "contractmon/runtime/";
const MANIFEST: &str = "Premain-Class: contractmon.entry.Entry
Agent-Class: contractmon.entry.Entry
Can-Retransform-Classes: true
";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Run checkstyle on all the project's Java first
    #[arg(long)]
    lint: bool,
}

pub(crate) fn build(args: &Args) -> Result<()> {
    shell::install(&["openjdk-17-jdk-headless", "libasm-java"])?;
    if args.lint {
        lint()?;
        // Nothing else compiles the benchmarks' programs in CI.
        crate::java::compile()?;
    }
    let work = shell::target_dir().join("agent");
    let (compiled, staged) = (work.join("compiled"), work.join("staged"));
    let _ = fs::remove_dir_all(&work);
    let mut javac = Command::new(format!("{JDK}/bin/javac"));
    javac.args(["-Xlint:all", "-Werror", "-source", "11", "-target", "11", "--system", JDK]);
    // Joining strings must not have to link anything inside a hook.
    javac.args(["-XDstringConcat=inline", "-g:source,lines", "-classpath", ASM]);
    for package in ["misc", "reflect", "vm.annotation"] {
        javac.arg(format!("--add-exports=java.base/jdk.internal.{package}=ALL-UNNAMED"));
    }
    shell::run(javac.arg("-d").arg(&compiled).args(files_in(&root().join(SOURCES))?))?;
    stage(&compiled, &staged)?;
    fs::write(work.join("manifest"), MANIFEST)?;
    let mut jar = Command::new(format!("{JDK}/bin/jar"));
    jar.current_dir(&staged).args(["--create", "--date=2000-01-01T00:00:00Z", "--file"]);
    jar.arg(root().join(JAR)).arg("--manifest").arg(work.join("manifest"));
    for file in files_in(&staged)? {
        jar.arg(file.strip_prefix(&staged)?);
    }
    shell::run(&mut jar)?;
    fs::write(root().join(JAR).with_extension("sha256"), checksums()?)?;
    eprintln!("Wrote {JAR}");
    Ok(())
}

fn lint() -> Result<()> {
    shell::install(&["checkstyle"])?;
    let mut checkstyle = Command::new("checkstyle");
    checkstyle.current_dir(root()).args(["-c", ".ci/checkstyle.xml"]);
    for folder in ["crates", "tests", "xtask"] {
        let files = files_in(&root().join(folder))?.into_iter();
        checkstyle.args(files.filter(|file| file.extension().is_some_and(|own| own == "java")));
    }
    shell::run(&mut checkstyle)
}

/// Copies the classes, with the runtime's renamed. The new prefix is as long as the old, so no
/// length in a class file changes.
fn stage(compiled: &Path, staged: &Path) -> Result<()> {
    let hash = format!("{:x}", Sha256::digest(checksums_of(files_in(&root().join(SOURCES))?)?));
    let prefix = format!("java/lang/Cm{}", &hash[..8]);
    assert_eq!(prefix.len(), RUNTIME.len());
    let mut runtime = Vec::new();
    for file in files_in(compiled)? {
        let mut bytes = fs::read(&file)?;
        for at in 0..bytes.len() {
            if bytes[at..].starts_with(RUNTIME.as_bytes()) {
                bytes[at..at + RUNTIME.len()].copy_from_slice(prefix.as_bytes());
            }
        }
        let mut name = file.strip_prefix(compiled)?.to_string_lossy().into_owned();
        // No class loader is to find the runtime's classes in the jar.
        if let Some(class) = name.strip_prefix(RUNTIME).and_then(|own| own.strip_suffix(".class")) {
            runtime.push(format!("{prefix}{class}"));
            name = format!("{prefix}{class}.bin");
        }
        let path = staged.join(name);
        fs::create_dir_all(path.parent().context("a class is in a package")?)?;
        fs::write(path, bytes)?;
    }
    Ok(fs::write(staged.join("runtime.list"), runtime.join("\n"))?)
}

/// At any depth, sorted.
pub(crate) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        files.extend(if path.is_dir() { files_in(&path)? } else { vec![path] });
    }
    files.sort();
    Ok(files)
}

/// As `sha256sum` prints them.
pub(crate) fn checksums_of(files: Vec<PathBuf>) -> Result<String> {
    let line = |file: &PathBuf| {
        let name = file.strip_prefix(root())?.display();
        let bytes = fs::read(file).with_context(|| format!("cannot read {name}"))?;
        Ok(format!("{:x}  {name}\n", Sha256::digest(bytes)))
    };
    files.iter().map(line).collect()
}

/// Of the jar and all its sources.
fn checksums() -> Result<String> {
    checksums_of([files_in(&root().join(SOURCES))?, vec![root().join(JAR)]].concat())
}

#[test]
fn the_checked_in_jar_is_built_from_these_sources() {
    let recorded = fs::read_to_string(root().join(JAR).with_extension("sha256")).unwrap();
    assert_eq!(recorded, checksums().unwrap(), "the agent is stale: run `cargo xtask build-agent`");
}
