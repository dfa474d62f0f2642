//! Compiles the Java programs of the demo and the benchmarks.

use std::{fs, process::Command};

use anyhow::Result;

use crate::shell::{self, root};

pub(crate) const JDK: &str = "/usr/lib/jvm/java-17-openjdk-amd64";
const FOLDERS: [&str; 3] =
    ["tests/java/programs/demo", "tests/java/programs/real", "xtask/programs/bench"];

/// Returns a class path with the programs and Debian's jars.
pub(crate) fn compile() -> Result<String> {
    let packages =
        include_str!("../packages/java.txt").lines().filter(|line| !line.starts_with('#'));
    shell::install(&packages.collect::<Vec<_>>())?;
    let jars = fs::read_to_string(root().join("tests/java/programs/jars.txt"))?;
    let jars: Vec<_> = jars.lines().map(|name| format!("/usr/share/java/{name}.jar")).collect();
    let classes = shell::target_dir().join("xtask/classes");
    let mut javac = Command::new(format!("{JDK}/bin/javac"));
    // Debian's jars name others that are not installed, and have annotations from those.
    javac
        .args([
            "-g",
            "-Xlint:all,-path,-classfile,-overrides",
            "-Werror",
            "-cp",
            &jars.join(":"),
            "-d",
        ])
        .arg(&classes);
    for folder in FOLDERS {
        javac.args(crate::agent::files_in(&root().join(folder))?);
    }
    shell::run(&mut javac)?;
    Ok(format!("{}:{}", classes.display(), jars.join(":")))
}
