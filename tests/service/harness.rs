//! A daemon under test, and the shop that it watches.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{
    Outcome, Process, Program, Scratch, contractmon, fixture, http_get, wait_until,
};

pub(crate) const ANY_PORT: &str = "listen = \"127.0.0.1:0\"\n";

/// A path relative to the repository.
pub(crate) fn repository(path: &str) -> PathBuf {
    fixture("").with_file_name(path)
}

/// For what is slow to make, and so is kept between runs.
pub(crate) fn cache(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(name)
}

/// Its standard output.
#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    // Builds and installs can take longer than a `Process` waits.
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
    stdout
}

pub(crate) fn shop_source() -> Program {
    Program::new("service/programs/shop.c")
}

pub(crate) fn shop_contract() -> PathBuf {
    fixture("service/programs/shop.contract")
}

/// A copy that no other test's daemon selects.
pub(crate) fn install(program: &Program, scratch: &Scratch, name: &str) -> PathBuf {
    // A file that this process wrote could still be open in another test's child, and so not run.
    succeed(Command::new("cp").arg(program.build()).arg(scratch.path(name)));
    scratch.path(name)
}

/// A `[[watch]]` table for the shop's contract. More keys may follow it.
pub(crate) fn watch(name: &str, key: &str, value: impl std::fmt::Debug) -> String {
    let contract = shop_contract();
    format!(
        "[[watch]]\nname = {name:?}\n{key} = {value:?}\ncontracts = [{contract:?}]\nbudget = \"off\"\n"
    )
}

/// Likewise, for a watch named `shop` with other contracts.
pub(crate) fn watch_for(contract: impl AsRef<Path>, program: &Path) -> String {
    let (usual, other) = (shop_contract(), contract.as_ref());
    watch("shop", "exe", program).replace(usual.to_str().unwrap(), other.to_str().unwrap())
}

pub(crate) fn start(program: &Path) -> Process {
    Process::start(&mut Command::new(program))
}

/// Returns once the shop has done it.
pub(crate) fn tell(shop: &mut Process, order: &str) {
    let done = |shop: &Process| shop.printed()[0].lines().count();
    let before = done(shop);
    shop.send(format!("{order}\n"));
    wait_until("the shop has done it", || done(shop) > before);
}

pub(crate) fn body(response: &str) -> &str {
    assert!(response.lines().next().unwrap().ends_with("200 OK"), "{response}");
    response.split_once("\r\n\r\n").unwrap().1
}

/// The value of the one series that has all of these words.
pub(crate) fn sample(metrics: &str, words: &[&str]) -> Option<f64> {
    let is_wanted = |line: &&str| !line.starts_with('#') && words.iter().all(|w| line.contains(w));
    let lines: Vec<&str> = metrics.lines().filter(is_wanted).collect();
    assert!(lines.len() <= 1, "{lines:?}");
    Some(lines.first()?.rsplit_once(' ')?.1.parse().unwrap())
}

pub(crate) struct Daemon {
    pub(crate) process: Process,
    pub(crate) address: String,
    config: PathBuf,
}

impl Daemon {
    pub(crate) fn start(scratch: &Scratch, tables: &str) -> Self {
        Self::start_by(contractmon(), scratch, tables)
    }

    pub(crate) fn start_by(mut command: Command, scratch: &Scratch, tables: &str) -> Self {
        let config = scratch.write("contractmon.toml", format!("{ANY_PORT}{tables}"));
        let process = Process::start(command.args(["serve", "--config"]).arg(&config));
        Self { address: process.wait_for("listening on "), process, config }
    }

    pub(crate) fn log(&self) -> String {
        let [_, stderr] = self.process.printed();
        stderr
    }

    /// Returns whether the new configuration is in force.
    pub(crate) fn reload(&self, text: &str) -> bool {
        let answers = || ["reloaded;", "stays in force"].map(|w| self.log().matches(w).count());
        let before = answers();
        fs::write(&self.config, text).unwrap();
        self.process.signal(Signal::HUP);
        wait_until("the reload is answered", || answers() != before);
        answers()[0] > before[0]
    }

    pub(crate) fn get(&self, path: &str) -> String {
        body(&http_get(&self.address, path)).to_owned()
    }

    pub(crate) fn list(&self, name: &str) -> Vec<Value> {
        serde_json::from_str(&self.get(&format!("/api/{name}"))).unwrap()
    }

    pub(crate) fn watch(&self, name: &str) -> Value {
        self.list("watches").into_iter().find(|watch| watch["name"] == name).unwrap()
    }

    pub(crate) fn watched_pids(&self, name: &str) -> Vec<u64> {
        let watch = self.watch(name);
        let processes = watch["processes"].as_array().unwrap().iter();
        let watched = processes.filter(|process| process["state"] == "watching");
        watched.map(|process| process["pid"].as_u64().unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn await_attached(&self, name: &str, target: &Process) {
        wait_until("it is attached", || self.watched_pids(name).contains(&target.pid().into()));
    }

    /// Starts a program, and waits until the watch has it.
    pub(crate) fn launch(&self, name: &str, program: &Path) -> Process {
        let target = start(program);
        self.await_attached(name, &target);
        target
    }

    pub(crate) fn metric(&self, name: &str, watch: &str, label: &str) -> Option<f64> {
        let (name, watch) = (format!("contractmon_{name}{{"), format!("process={watch:?}"));
        sample(&self.get("/metrics"), &[&name, &watch, label])
    }

    #[track_caller]
    pub(crate) fn await_observed(&self, watch: &str, count: u32) {
        let observed = || self.metric("violations_total", watch, "observed").unwrap();
        wait_until("the violations are counted", || observed() >= count.into());
        assert_eq!(observed(), f64::from(count));
    }

    #[track_caller]
    pub(crate) fn await_findings(&self, count: usize) -> Vec<Value> {
        wait_until("the findings are listed", || self.list("violations").len() >= count);
        let findings = self.list("violations");
        assert_eq!(findings.len(), count, "{findings:#?}");
        findings
    }

    pub(crate) fn stop(self) -> Outcome {
        self.process.signal(Signal::TERM);
        let outcome = self.process.finish();
        outcome.assert_says(0, &["stopped"]);
        outcome
    }
}
