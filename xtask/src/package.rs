//! Builds the Debian package.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result};

use crate::shell;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The project has no address, and a package must have one. Mail to `.invalid` goes nowhere.
const PLACEHOLDER_EMAIL: &str = "unset@contractmon.invalid";

/// Files of the repository, and the directories of the package that they go in.
const FILES: &[(&str, &str)] = &[
    ("packaging/contractmon.toml", "etc/contractmon"),
    ("packaging/systemd/contractmon.service", "lib/systemd/system"),
    ("packaging/systemd/old-kernel.conf", "usr/share/contractmon"),
    ("packaging/systemd/java.conf", "usr/share/contractmon"),
    ("packaging/grafana/contractmon.json", "usr/share/contractmon/grafana"),
    ("packaging/prometheus/contractmon.rules.yml", "usr/share/contractmon/prometheus"),
    ("packaging/debian/conffiles", "DEBIAN"),
    ("packaging/debian/postinst", "DEBIAN"),
    ("packaging/debian/prerm", "DEBIAN"),
    ("packaging/debian/postrm", "DEBIAN"),
    ("contracts/.", "usr/share/contractmon/contracts"),
    ("docs/.", "usr/share/doc/contractmon"),
];

#[derive(clap::Args)]
#[command(after_help = "Prints the package's path. DEBFULLNAME and DEBEMAIL name its maintainer.")]
pub(crate) struct Args {
    /// Package this binary, and build none
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    shell::install(&["binutils", "dpkg-dev"])?;
    let binary = args.binary.clone().map_or_else(shell::release_binary, Ok)?;
    let directory = shell::target_dir().join("package");
    // `dpkg-shlibdeps` expects the layout of a source package.
    let tree = directory.join("debian/contractmon");
    if tree.exists() {
        fs::remove_dir_all(&tree).with_context(|| format!("cannot remove {}", tree.display()))?;
    }
    fill(&tree, &binary)?;

    let architecture = shell::output(Command::new("dpkg").arg("--print-architecture"))?;
    let architecture = architecture.trim();
    fs::write(tree.join("DEBIAN/control"), control(&directory, &tree, architecture)?)?;
    // Whatever the builder's umask is.
    shell::run(Command::new("chmod").args(["-R", "u=rwX,go=rX,a-s"]).arg(&tree))?;
    let package = directory.join(format!("contractmon_{VERSION}_{architecture}.deb"));
    let mut build = Command::new("dpkg-deb");
    shell::output(build.args(["--root-owner-group", "--build"]).arg(&tree).arg(&package))?;
    println!("{}", package.display());
    Ok(())
}

/// Puts everything in the package's tree but its `control` file.
fn fill(tree: &Path, binary: &Path) -> Result<()> {
    let made = |directory: &str| {
        let path = tree.join(directory);
        fs::create_dir_all(&path).map(|()| path)
    };
    made("etc/contractmon/contractmon.d")?;
    for (source, directory) in FILES {
        shell::run(
            Command::new("cp").arg("-R").arg(shell::root().join(source)).arg(made(directory)?),
        )?;
    }
    let program = made("usr/bin")?.join("contractmon");
    shell::run(Command::new("install").arg("--strip").arg(binary).arg(program))?;

    let mit = fs::read_to_string(shell::root().join("LICENSE-MIT"))?;
    let choice = "contractmon is under the MIT licence below or, at your option, the Apache \
                  License 2.0\nin /usr/share/common-licenses/Apache-2.0.";
    fs::write(tree.join("usr/share/doc/contractmon/copyright"), format!("{choice}\n\n{mit}"))?;

    let changelog = tree.join("usr/share/doc/contractmon/changelog");
    fs::write(&changelog, template("changelog")?.replace("@DATE@", &build_date()?))?;

    let share = tree.join("usr/share");
    let manuals = ["run", "--locked", "--package", "contract-user", "--example", "manuals"];
    shell::run(shell::cargo().args(manuals).arg(&share))?;
    shell::run(Command::new("gzip").arg("-9nr").arg(share.join("man")).arg(changelog))?;
    let sums = "find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums";
    shell::run(Command::new("sh").args(["-c", sums]).current_dir(tree))
}

/// A file of `packaging/debian`, with the version and the maintainer filled in.
fn template(name: &str) -> Result<String> {
    let variable = |name, default: &str| std::env::var(name).unwrap_or_else(|_| default.to_owned());
    let maintainer = format!(
        "{} <{}>",
        variable("DEBFULLNAME", "The contractmon authors"),
        variable("DEBEMAIL", PLACEHOLDER_EMAIL)
    );
    let text = fs::read_to_string(shell::root().join("packaging/debian").join(name))?;
    Ok(text.replace("@VERSION@", VERSION).replace("@MAINTAINER@", &maintainer))
}

/// Now, or the time that a reproducible build sets in `SOURCE_DATE_EPOCH`.
fn build_date() -> Result<String> {
    let fixed = std::env::var("SOURCE_DATE_EPOCH").ok().map(|time| format!("--date=@{time}"));
    let date = shell::output(Command::new("date").args(["--utc", "--rfc-email"]).args(fixed))?;
    Ok(date.trim().to_owned())
}

fn control(directory: &Path, tree: &Path, architecture: &str) -> Result<String> {
    fs::write(directory.join("debian/control"), "Source: contractmon\n")?;
    let mut scan = Command::new("dpkg-shlibdeps");
    let libraries =
        shell::output(scan.current_dir(directory).arg("-O").arg(tree.join("usr/bin/contractmon")))?;
    let usage = shell::output(Command::new("du").args(["-sk", "--apparent-size"]).arg(tree))?;
    Ok(template("control")?
        .replace("@ARCHITECTURE@", architecture)
        .replace("@KIB@", usage.split_whitespace().next().unwrap_or("0"))
        .replace("@LIBRARIES@", libraries.trim().trim_start_matches("shlibs:Depends=")))
}
