//! Builds a source in several ways, and holds the findings against the marks in its comments.

use std::{collections::BTreeSet, path::Path};

use serde_json::Value;

use crate::support::{Outcome, Program, contractmon, fixture};

/// A compiler for C, one for C++, and flags.
pub(crate) type Build = (&'static str, &'static str, &'static str);

pub(crate) const BUILDS: [Build; 4] = [
    ("gcc", "g++", "-O0"),
    ("gcc", "g++", "-O2"),
    ("clang", "clang++", "-O0"),
    ("clang", "clang++", "-O2"),
];

pub(crate) fn program(source: &str, (c, cpp, flags): Build) -> Program {
    Program::new(source).compiler(if source.ends_with(".c") { c } else { cpp }).flags(flags)
}

pub(crate) fn check(contract: &Path, binary: &Path, flags: &[&str]) -> Outcome {
    Outcome::of(contractmon().arg("check").arg("-c").arg(contract).args(flags).arg(binary))
}

pub(crate) fn check_json(contract: &Path, binary: &Path, flags: &[&str]) -> Outcome {
    check(contract, binary, &[&["--format", "json"], flags].concat())
}

pub(crate) fn last_call(finding: &Value) -> &Value {
    finding["target"]["calls"].as_array().unwrap().last().unwrap()
}

/// Each `bug: CLAUSE` comment, with its line.
pub(crate) fn marked(source: &str) -> BTreeSet<(String, u64)> {
    let text = std::fs::read_to_string(fixture(source)).unwrap();
    let marks = text.lines().zip(1..).filter_map(|(line, number)| {
        Some((line.split_once(" bug: ")?.1.split_whitespace().next()?.to_owned(), number))
    });
    marks.collect()
}

/// The findings end at exactly the marked lines, and the twin has targets but no finding.
pub(crate) fn assert_marked_bugs_only(source: &str, contract: &Path, builds: &[Build]) {
    let expected = marked(source);
    assert!(!expected.is_empty(), "{source} marks no bug");
    for &build in builds {
        let [buggy, fixed] = ["", "-DFIXED"].map(|twin| program(source, build).flags(twin).build());
        let outcome = check_json(contract, &buggy, &[]);
        let found = outcome.findings().into_iter().map(|finding| {
            assert_eq!(finding["evidence"], "static");
            let line = last_call(&finding)["location"]["line"].as_u64().unwrap_or(0);
            (finding["contract"].as_str().unwrap().to_owned(), line)
        });
        let shown = |binary: &Path| {
            format!("{build:?} {binary:?}\n{}", check(contract, binary, &[]).stdout)
        };
        assert_eq!(
            (outcome.status, found.collect()),
            (1, expected.clone()),
            "{}{}",
            shown(&buggy),
            outcome.stderr
        );

        let twin = check_json(contract, &fixed, &[]);
        assert_eq!((twin.status, twin.findings().len()), (0, 0), "{}", shown(&fixed));
        for clause in twin.summary()["contracts"].as_array().unwrap() {
            let was_broken = expected.iter().any(|(name, _)| clause["name"] == **name);
            assert!(
                !was_broken || clause["targets"] != 0,
                "nothing was checked: {}",
                shown(&fixed)
            );
        }
    }
}
