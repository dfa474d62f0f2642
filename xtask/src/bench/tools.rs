//! The programs that benchmarks start, and talking to them.

use std::{
    io::{BufRead, BufReader, PipeReader, Write},
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};

use crate::shell;

pub(super) struct Tools {
    pub(super) contractmon: PathBuf,
    pub(super) measure: PathBuf,
    one_process: PathBuf,
}

/// Its standard output and error come as one stream of lines. It is killed when dropped.
pub(super) struct Running {
    child: Child,
    lines: BufReader<PipeReader>,
}

impl Tools {
    pub(super) fn build() -> Result<Self> {
        ensure!(
            shell::is_root(),
            "the benchmarks load eBPF: run `sudo -E env \"PATH=$PATH\" cargo xtask bench`"
        );
        let contractmon = shell::release_binary()?;
        shell::run(shell::cargo().args([
            "build",
            "--release",
            "--locked",
            "--package",
            "contract-user",
            "--example",
            "measure",
        ]))?;
        Ok(Self {
            contractmon,
            measure: shell::target_dir().join("release/examples/measure"),
            one_process: shell::compile(
                "xtask/programs/one_process.c",
                "one_process.so",
                "-shared -fPIC",
            )?,
        })
    }

    pub(super) fn scratch(&self, name: &str) -> PathBuf {
        self.one_process.with_file_name(name)
    }

    /// Returns once its probes are live.
    pub(super) fn attach(&self, pid: u32, contract: &str, budget: &str) -> Result<Running> {
        self.attach_with(pid, contract, &["--budget", budget])
    }

    pub(super) fn attach_with(&self, pid: u32, contract: &str, flags: &[&str]) -> Result<Running> {
        Running::until(&mut self.attach_command(pid, contract, flags)?, "attached")
    }

    pub(super) fn attach_command(
        &self,
        pid: u32,
        contract: &str,
        flags: &[&str],
    ) -> Result<Command> {
        let path = self.scratch("bench.contract");
        std::fs::write(&path, contract)?;
        let mut attach = Command::new(&self.contractmon);
        attach
            .args(["attach", "--format=json", "--pid", &pid.to_string(), "-c"])
            .arg(path)
            .args(flags);
        Ok(attach)
    }

    /// Only counts the entries and returns of each function of `file`.
    pub(super) fn bpftrace(&self, pid: u32, file: &Path, functions: &[&str]) -> Result<Running> {
        let probes = |function| {
            ["uprobe", "uretprobe"].map(|kind| {
                format!("{kind}:{}:{function} {{ @{kind} = count(); }}", file.display())
            })
        };
        let script = functions.iter().flat_map(probes).collect::<String>()
            + r#"interval:s:1 { printf("live\n"); }"#;
        let mut bpftrace = Command::new("bpftrace");
        bpftrace
            .args(["-B", "line", "-p", &pid.to_string(), "-e", &script])
            .env("LD_PRELOAD", &self.one_process)
            .env("ONLY_PID", pid.to_string());
        Running::until(&mut bpftrace, "live")
    }

    pub(super) fn measure(&self, arguments: &[&str]) -> Result<String> {
        shell::output(Command::new(&self.measure).args(arguments))
    }
}

impl Running {
    pub(super) fn start(command: &mut Command) -> Result<Self> {
        let (reader, writer) = std::io::pipe()?;
        let child =
            command.stdin(Stdio::piped()).stdout(writer.try_clone()?).stderr(writer).spawn();
        // The command holds our copies of the pipe's other end.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self {
            child: child.with_context(|| format!("cannot run {command:?}"))?,
            lines: BufReader::new(reader),
        })
    }

    pub(super) fn until(command: &mut Command, words: &str) -> Result<Self> {
        let mut running = Self::start(command)?;
        running.line_with(words).with_context(|| format!("{command:?}"))?;
        Ok(running)
    }

    pub(super) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Keeps all its threads on one core.
    pub(super) fn pin(&self, core: u32) -> Result<()> {
        let arguments = [core, self.pid()].map(|number| number.to_string());
        shell::output(Command::new("taskset").arg("-apc").args(arguments)).map(drop)
    }

    pub(super) fn line_with(&mut self, words: &str) -> Result<String> {
        let mut skipped = String::new();
        for line in (&mut self.lines).lines() {
            let line = line?;
            if line.contains(words) {
                return Ok(line);
            }
            skipped += &(line + "\n");
        }
        bail!("it ended without printing {words:?}:\n{skipped}")
    }

    pub(super) fn tell(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.child.stdin.as_mut().context("no input")?, "{line}")?)
    }

    pub(super) fn ask(&mut self, line: &str) -> Result<String> {
        self.tell(line)?;
        self.line_with("")
    }

    /// Its input and its output, for what is not text.
    pub(super) fn pipes(&mut self) -> Result<(ChildStdin, PipeReader)> {
        Ok((self.child.stdin.take().context("no input")?, self.lines.get_ref().try_clone()?))
    }

    pub(super) fn interrupt(pid: u32) -> Result<()> {
        shell::run(Command::new("sh").args(["-c", &format!("kill -INT {pid}")]))
    }

    /// The summary of a monitor that has been interrupted.
    pub(super) fn summary(mut self) -> Result<serde_json::Value> {
        let summary = self.line_with("\"type\":\"summary\"")?;
        // Killed while it takes its probes out, it would make the kernel leak them.
        self.child.wait()?;
        Ok(serde_json::from_str(&summary)?)
    }

    pub(super) fn stop(self) -> Result<serde_json::Value> {
        Self::interrupt(self.pid())?;
        self.summary()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
