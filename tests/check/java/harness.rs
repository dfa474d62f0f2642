//! Compiles the Java programs, and holds the findings against the marks in their comments.
//!
//! A program is one package. Its twin is the same source with each `/*fix TEXT */` replaced by the text.

use std::{
    collections::BTreeSet,
    ffi::OsStr,
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use serde_json::Value;

use crate::{
    harness::last_call,
    support::{Outcome, contractmon, fixture},
};

const SERVLET_API: &str = "/usr/share/java/tomcat10-servlet-api.jar";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Twin {
    Buggy,
    Fixed,
}

/// The folders of classes of the two twins. One run of `javac` compiles every program.
static CLASSES: LazyLock<[PathBuf; 2]> = LazyLock::new(|| {
    let folders = ["common", "benchmarks", "programs"].map(|own| fixture("check/java").join(own));
    let paths = folders.iter().flat_map(|folder| sources_in(folder));
    let sources: Vec<_> = paths.map(|path| (fs::read_to_string(&path).unwrap(), path)).collect();
    [str::to_owned, fixed].map(|twin| {
        compile(&Vec::from_iter(sources.iter().map(|(text, path)| (path.as_path(), twin(text)))))
    })
});

pub(super) fn sources_in(folder: &Path) -> BTreeSet<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|ending| ending == "java")).collect()
}

fn fixed(source: &str) -> String {
    let mut parts = source.split("/*fix ");
    let first = parts.next().unwrap().to_owned();
    parts.fold(first, |text, part| text + &part.replacen(" */", "", 1))
}

/// Compiles texts under the names of their paths, unless an earlier run has, and gives the folder.
pub(super) fn compile(sources: &[(&Path, String)]) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    sources.hash(&mut hasher);
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join("classes");
    let built = cache.join(format!("{:016x}", hasher.finish()));
    if !built.exists() {
        fs::create_dir_all(&cache).unwrap();
        let partial = tempfile::tempdir_in(&cache).unwrap();
        let mut javac = Command::new("javac");
        javac.current_dir(&partial).args([
            "-g",
            "-Xlint:all,-path",
            "-Werror",
            "-cp",
            SERVLET_API,
            "-d",
            "classes",
        ]);
        for (path, text) in sources {
            fs::write(partial.path().join(path.file_name().unwrap()), text).unwrap();
            javac.arg(path.file_name().unwrap());
        }
        Outcome::of(&mut javac).assert_says(0, &[]);
        assert!(fs::rename(partial.path().join("classes"), &built).is_ok() || built.exists());
    }
    built
}

/// The classes of one program.
pub(super) fn package(name: &str, twin: Twin) -> PathBuf {
    CLASSES[twin as usize].join(name.to_lowercase())
}

/// Runs a command with `common`, which has the annotations and `Cell`, on the class path.
pub(super) fn run(command: &str, flags: &[&str], input: impl AsRef<OsStr>) -> Outcome {
    let mut line = contractmon();
    line.arg(command).arg("--classpath").arg(package("common", Twin::Buggy));
    Outcome::of(line.args(flags).arg(input))
}

/// Each finding's clause, and the line of its target's last call.
pub(super) fn places(findings: &[Value]) -> BTreeSet<(String, u64)> {
    let place = |finding: &Value| {
        let line = last_call(finding)["location"]["line"].as_u64().unwrap();
        (finding["contract"].as_str().unwrap().to_owned(), line)
    };
    findings.iter().map(place).collect()
}

/// The findings end at exactly the marked lines, and in the twin the same clauses are clean.
pub(super) fn assert_marked_bugs_only(folder: &str, name: &str) {
    let text = fs::read_to_string(fixture(&format!("check/java/{folder}/{name}.java"))).unwrap();
    let marks = text
        .lines()
        .zip(1..)
        .filter_map(|(line, number)| Some((line.split_once(" bug: ")?.1.to_owned(), number)));
    let expected: BTreeSet<_> = marks.collect();
    assert!(!expected.is_empty(), "{name} marks no bug");

    let atomic = fixture("check/java/common/atomic.contract");
    let flags = ["-c", atomic.to_str().unwrap(), "-c", "java", "--format", "json"];
    let [buggy, fixed] =
        [Twin::Buggy, Twin::Fixed].map(|twin| run("check", &flags, package(name, twin)));
    assert_eq!(
        (buggy.status, places(&buggy.findings())),
        (1, expected.clone()),
        "{}",
        buggy.stderr
    );
    assert_eq!((fixed.status, places(&fixed.findings())), (0, BTreeSet::new()), "{}", fixed.stderr);
    let summary = fixed.summary();
    for (clause, _) in &expected {
        let own = summary["contracts"]
            .as_array()
            .unwrap()
            .iter()
            .find(|own| own["name"] == **clause)
            .unwrap();
        assert_eq!(own["verdict"], "clean", "{own}");
    }
}
