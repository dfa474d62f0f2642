//! Throughput lost at the default budget, when the program or the monitor is short of CPU time.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};

use super::{
    budget::{CONTRACT, SOURCE, loss},
    heading, numbers,
    tools::{Running, Tools},
};
use crate::shell;

#[derive(Clone, Copy, PartialEq)]
enum Shortage {
    SharedCore,
    Quota,
    StarvedMonitor,
}

const CASES: [(&str, Shortage); 3] = [
    ("It shares its core with three busy programs", Shortage::SharedCore),
    ("Its cgroup has a quarter of a core", Shortage::Quota),
    ("The monitor shares a core with three busy programs, at nice 10", Shortage::StarvedMonitor),
];

/// A control group with a quarter of a core. It goes when dropped, once its process has.
struct Quota(PathBuf);

impl Quota {
    fn new() -> Result<Self> {
        let is_unified = fs::exists("/sys/fs/cgroup/cgroup.controllers")?;
        let (root, file) = if is_unified { ("", "cpu.max") } else { ("cpu", "cpu.cfs_quota_us") };
        let name = format!("contractmon-bench-{}", std::process::id());
        let group = Self(PathBuf::from("/sys/fs/cgroup").join(root).join(name));
        fs::create_dir(&group.0)?;
        // Of each 100 ms, in microseconds.
        fs::write(group.0.join(file), "25000").context("cannot set a CPU quota")?;
        Ok(group)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        // There is nobody to tell, and an empty group costs nothing.
        let _ = fs::remove_dir(&self.0);
    }
}

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    // With a fixed share of a core, the throughput that is lost is the CPU time that is.
    let built = shell::compile(SOURCE, "service-cpu", "-DCLOCK=CLOCK_THREAD_CPUTIME_ID")?;
    heading("On a crowded host", &["The program makes 10 million calls/s", "Lost", "Exported"]);
    for (name, shortage) in CASES {
        let quota = (shortage == Shortage::Quota).then(Quota::new).transpose()?;
        let mut program = Running::until(Command::new(&built).args(["calls", "1e7"]), "ready")?;
        program.pin(0)?;
        let [_, watched, _, _, _, unwatched] = numbers(&program.ask("2 1")?)?;
        let bias = watched / unwatched;
        if let Some(Quota(group)) = &quota {
            fs::write(group.join("cgroup.procs"), program.pid().to_string())?;
        }
        let monitor = tools.attach(program.pid(), CONTRACT, "2%")?;
        monitor.pin(1)?;
        let (hogs, core, cpu_seconds) = match shortage {
            Shortage::SharedCore => (3, "0", seconds / 2.0),
            Shortage::Quota => (0, "0", seconds / 2.0),
            Shortage::StarvedMonitor => {
                shell::output(Command::new("renice").args(["10", &monitor.pid().to_string()]))?;
                (3, "1", seconds)
            }
        };
        let hog = ["-c", core, "sh", "-c", "while :; do :; done"];
        let hogs = (0..hogs).map(|_| Running::start(Command::new("taskset").args(hog)));
        let hogs = hogs.collect::<Result<Vec<_>>>()?;
        let [_, watched, _, _, _, unwatched] = numbers(&program.ask(&format!("{cpu_seconds} 1"))?)?;
        drop(hogs);
        let exported = monitor.stop()?["overhead"].as_f64().unwrap_or(f64::NAN);
        let lost = loss(watched, unwatched, bias);
        println!("| {name} | {:.2}% | {:.2}% |", lost * 100.0, exported * 100.0);
    }
    Ok(())
}
