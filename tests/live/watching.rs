//! Watching a test program with `run` or `attach`.

use std::{path::Path, process::Command};

use serde_json::Value;

use crate::support::{Outcome, Process, Program, contractmon, fixture};

pub(crate) const VIOLATIONS: i32 = 66;

/// A program and its contract.
#[derive(Clone)]
pub(crate) struct Case {
    pub(crate) program: Program,
    pub(crate) contract: String,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    flags: Vec<String>,
}

impl Case {
    /// A source in `tests/programs`, with the contract of the same name.
    pub(crate) fn new(source: &str) -> Self {
        let source = format!("programs/{source}");
        let contract = fixture(&source).with_extension("contract").display().to_string();
        Self {
            program: Program::new(&source),
            contract,
            arguments: Vec::new(),
            environment: Vec::new(),
            flags: Vec::new(),
        }
    }

    pub(crate) fn sqlite() -> Self {
        Self { contract: "sqlite3".to_owned(), ..Self::new("sqlite.c") }.built_with("-lsqlite3")
    }

    pub(crate) fn contract(&self, path: impl AsRef<Path>) -> Self {
        Self { contract: fixture("programs").join(path).display().to_string(), ..self.clone() }
    }

    pub(crate) fn built_with(&self, flags: &str) -> Self {
        Self { program: self.program.clone().flags(flags), ..self.clone() }
    }

    pub(crate) fn built_by(&self, compiler: &str) -> Self {
        Self { program: self.program.clone().compiler(compiler), ..self.clone() }
    }

    /// The correct twin.
    pub(crate) fn fixed(&self) -> Self {
        self.built_with(if self.program.is_rust() { "--cfg=fixed" } else { "-DFIXED" })
    }

    pub(crate) fn argument(&self, argument: impl AsRef<Path>) -> Self {
        let mut case = self.clone();
        case.arguments.push(argument.as_ref().display().to_string());
        case
    }

    pub(crate) fn rounds(&self, rounds: u32) -> Self {
        let mut case = self.clone();
        case.environment.push(("ROUNDS".to_owned(), rounds.to_string()));
        case
    }

    /// One more flag for contractmon.
    pub(crate) fn flag(&self, flag: impl Into<String>) -> Self {
        let mut case = self.clone();
        case.flags.push(flag.into());
        case
    }

    /// The subcommand, with the contract and flags.
    pub(crate) fn monitor(&self, subcommand: &str) -> Command {
        let mut command = contractmon();
        command
            .args([subcommand, "-c", &self.contract])
            .args(&self.flags)
            .envs(self.environment.clone());
        if !self.flags.iter().any(|flag| flag.starts_with("--format")) {
            command.arg("--format=json");
        }
        command
    }

    /// The program alone.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(self.program.build());
        command.args(&self.arguments).envs(self.environment.clone());
        command
    }

    pub(crate) fn run_command(&self) -> Command {
        let mut command = self.monitor("run");
        command.arg("--").arg(self.program.build()).args(&self.arguments);
        command
    }

    pub(crate) fn run(&self) -> Outcome {
        Outcome::of(&mut self.run_command())
    }

    /// Starts the program, which then waits for a line of input.
    pub(crate) fn start(&self) -> Process {
        start_waiting(&mut self.command())
    }

    /// The budget is off unless a flag says otherwise: an emulator would spend it at once.
    pub(crate) fn attach_to(&self, pid: u32) -> Process {
        let mut command = self.monitor("attach");
        if !self.flags.iter().any(|flag| flag.starts_with("--budget")) {
            command.arg("--budget=off");
        }
        Process::start(command.args(["--pid", &pid.to_string()]))
    }

    /// Attaches to a waiting program, lets it go, and returns the monitor's outcome.
    pub(crate) fn watch(&self, pid: u32, mut program: Process) -> Outcome {
        let monitor = self.attach_to(pid);
        monitor.wait_for("attached");
        program.send("\n");
        assert_eq!(program.finish().status, 0);
        monitor.finish()
    }

    pub(crate) fn attach(&self) -> Outcome {
        let program = self.start();
        self.watch(program.pid(), program)
    }

    /// The bug is found under `run`, with this as its strongest verdict, and the twin is silent.
    #[track_caller]
    pub(crate) fn assert_caught(&self, verdict: &str) -> Outcome {
        let buggy = self.run();
        assert!(
            buggy.status == VIOLATIONS && buggy.verdicts()[0] == verdict,
            "{:?}: {buggy:#?}",
            self.program
        );
        self.fixed().run().assert_clean();
        buggy
    }

    /// Some finding names the lines that the source marks `first`, `last` and `spoiler`.
    #[track_caller]
    pub(crate) fn assert_lines(&self, outcome: &Outcome) {
        let marked = ["// first", "// last", "// spoiler"]
            .map(|mark| Value::from(self.program.line_with(mark)));
        let lines = |finding: &Value| {
            let target = finding["target"]["calls"].as_array().unwrap();
            [&target[0], target.last().unwrap(), &finding["spoiler"]["calls"][0]]
                .map(|call| call["location"]["line"].clone())
        };
        assert!(
            outcome.findings().iter().any(|finding| lines(finding) == marked),
            "not at {marked:?}: {outcome:#?}"
        );
    }
}

pub(crate) fn start_waiting(command: &mut Command) -> Process {
    let process = Process::start(command.env("WAIT", "1"));
    process.wait_for("ready");
    process
}
