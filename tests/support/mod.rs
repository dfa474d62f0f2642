//! What all end-to-end tests share: building programs, running contractmon, reading its report.
#![allow(dead_code, reason = "each test binary uses its own part")]
#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod process;
mod program;

use std::{
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;

#[allow(unused_imports, reason = "each test binary uses its own part")]
pub(crate) use {
    process::{Process, http_get, wait_until},
    program::Program,
};

/// A path relative to `tests/`.
pub(crate) fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("tests").join(path)
}

pub(crate) fn contractmon() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_contractmon"));
    // A shell may name a public debuginfod server, which no test is to contact.
    command.env_remove("RUST_LOG").env_remove("DEBUGINFOD_URLS");
    command
}

/// A directory that is removed when the test ends.
pub(crate) struct Scratch(tempfile::TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, contents).unwrap();
        path
    }
}

/// How a process ended, and what it printed.
#[derive(Debug)]
pub(crate) struct Outcome {
    /// 128 plus the signal, if one ended it.
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Self {
        Process::start(command).finish()
    }

    /// The JSON report's lines of one type, from whichever stream has them.
    pub(crate) fn lines(&self, kind: &str) -> Vec<Value> {
        let objects = self
            .stdout
            .lines()
            .chain(self.stderr.lines())
            .filter(|line| line.starts_with("{\"type\""));
        objects
            .map(|line| serde_json::from_str::<Value>(line).unwrap())
            .filter(|line| line["type"] == kind)
            .collect()
    }

    pub(crate) fn findings(&self) -> Vec<Value> {
        self.lines("violation")
    }

    #[track_caller]
    pub(crate) fn summary(&self) -> Value {
        self.lines("summary").pop().unwrap_or_else(|| panic!("no summary in {self:#?}"))
    }

    /// Each finding as `contract evidence`, sorted and without repeats.
    pub(crate) fn verdicts(&self) -> Vec<String> {
        let verdict = |finding: &Value| {
            format!(
                "{} {}",
                finding["contract"].as_str().unwrap(),
                finding["evidence"].as_str().unwrap()
            )
        };
        let mut verdicts: Vec<String> = self.findings().iter().map(verdict).collect();
        verdicts.sort();
        verdicts.dedup();
        verdicts
    }

    /// Likewise, with every clause that was folded into a finding.
    pub(crate) fn unfolded_verdicts(&self) -> Vec<String> {
        let mut verdicts = self.verdicts();
        for finding in self.findings() {
            let evidence = finding["evidence"].as_str().unwrap();
            let others = finding["also"].as_array().unwrap().iter();
            verdicts.extend(others.map(|name| format!("{} {evidence}", name.as_str().unwrap())));
        }
        verdicts.sort();
        verdicts.dedup();
        verdicts
    }

    /// Silent, and not because nothing ran.
    #[track_caller]
    pub(crate) fn assert_clean(&self) {
        assert!(self.status == 0 && self.findings().is_empty(), "not clean: {self:#?}");
        let ran = |contract: &Value| contract["targets"] != 0 && contract["spoilers"] != 0;
        assert!(
            self.summary()["contracts"].as_array().unwrap().iter().any(ran),
            "nothing ran: {self:#?}"
        );
    }

    #[track_caller]
    pub(crate) fn assert_says(&self, status: i32, words: &[&str]) {
        assert_eq!(self.status, status, "{self:#?}");
        for word in words {
            assert!(
                self.stdout.contains(word) || self.stderr.contains(word),
                "no {word:?} in:\n{}\n{}",
                self.stdout,
                self.stderr
            );
        }
    }
}
