//! Runs Z3 as a child process, and asks it one query after another.

use std::{
    io::{BufRead, BufReader, Write},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender},
    thread,
    time::{Duration, Instant},
};

use super::{Term, script};
use crate::Error;

/// How long past its own time limit the solver may take before it is ended.
const GRACE: Duration = Duration::from_secs(2);
/// The solver echoes this after each reply, which may have any number of lines.
const END_OF_REPLY: &str = "end-of-reply";

/// Whether a formula can be true.
#[derive(Debug, PartialEq)]
pub(crate) enum Answer {
    Impossible,
    /// With the value of each term that was asked for. A boolean is 0 or 1.
    Possible(Vec<i128>),
    /// With the reason.
    Unknown(String),
}

pub(crate) struct Solver {
    program: PathBuf,
    limit: Duration,
    process: Option<Process>,
    pub(crate) queries: usize,
}

impl Solver {
    /// Starts the solver, and fails unless it answers a trivial query correctly.
    pub(crate) fn start(program: PathBuf, limit: Duration) -> Result<Self, Error> {
        let mut solver = Self { program, limit, process: None, queries: 0 };
        let problem = match solver.ask("(push)(assert false)(check-sat)(pop)", 5 * GRACE) {
            Ok(reply) if reply == "unsat" => return Ok(solver),
            Ok(reply) => format!("it answered {reply:?} to a trivial query"),
            Err(problem) => problem,
        };
        Err(Error::Solver { program: solver.program, problem })
    }

    /// Can `formula` be true, and what are the `shown` terms then?
    pub(crate) fn check(&mut self, formula: Term<'_>, shown: &[Term<'_>]) -> Answer {
        if formula.is_false() {
            return Answer::Impossible;
        }
        self.queries += 1;
        self.query(&script::write(formula, shown), shown.len()).unwrap_or_else(|problem| {
            self.process = None;
            Answer::Unknown(problem)
        })
    }

    fn query(&mut self, script: &str, shown: usize) -> Result<Answer, String> {
        let milliseconds = self.limit.as_millis().clamp(1, u32::MAX.into());
        let question = format!("(push)\n{script}(set-option :timeout {milliseconds})(check-sat)");
        let started = Instant::now();
        let patience = self.limit.saturating_add(GRACE);
        let reply = self.ask(&format!("{question}(set-option :timeout {})", u32::MAX), patience)?;
        let answer = match reply.as_str() {
            "unsat" => Answer::Impossible,
            "sat" if shown == 0 => Answer::Possible(Vec::new()),
            "sat" => {
                let names: Vec<String> = (0..shown).map(|number| format!("v{number}")).collect();
                let reply = self.ask(&format!("(get-value ({}))", names.join(" ")), patience)?;
                let values = values(&reply).filter(|values| values.len() == shown);
                Answer::Possible(values.ok_or("the solver's counterexample could not be read")?)
            }
            _ if started.elapsed() >= self.limit => return Err(self.timed_out()),
            "unknown" => Answer::Unknown("the solver could not decide it".to_owned()),
            other => return Err(format!("the solver answered {other:?}")),
        };
        self.ask("(pop)", patience)?;
        Ok(answer)
    }

    fn timed_out(&self) -> String {
        format!("the solver timed out after {:?}; raise --timeout", self.limit)
    }

    fn ask(&mut self, commands: &str, patience: Duration) -> Result<String, String> {
        let process = match self.process.take() {
            Some(process) => process,
            None => Process::spawn(&self.program).map_err(|error| error.to_string())?,
        };
        // A failed send shows below, as a reply that never comes.
        let _ = process.input.send(format!("{commands}\n(echo \"{END_OF_REPLY}\")\n"));
        let (started, mut reply) = (Instant::now(), Vec::new());
        loop {
            match process.output.recv_timeout(patience.saturating_sub(started.elapsed())) {
                Ok(line) if line.trim_matches('"') == END_OF_REPLY => break,
                Ok(line) => reply.push(line),
                Err(RecvTimeoutError::Timeout) => return Err(self.timed_out()),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err("the solver stopped without an answer".to_owned());
                }
            }
        }
        self.process = Some(process);
        Ok(reply.join(" "))
    }
}

/// Reads `((v0 1) (v1 (- 2)) (v2 true))`.
fn values(reply: &str) -> Option<Vec<i128>> {
    let value = |pair: &str| {
        let words: Vec<&str> = pair.split(['(', ')', ' ']).filter(|w| !w.is_empty()).collect();
        match words[..] {
            [_, "true"] => Some(1),
            [_, "false"] => Some(0),
            [_, digits] => digits.parse().ok(),
            [_, "-", digits] => digits.parse().ok().map(|value: i128| -value),
            _ => None,
        }
    };
    reply.split("(v").skip(1).map(value).collect()
}

/// Threads serve both pipes, so that a solver that hangs cannot hang its caller.
struct Process {
    child: Child,
    input: Sender<String>,
    output: Receiver<String>,
}

impl Process {
    fn spawn(program: &PathBuf) -> std::io::Result<Self> {
        let mut command = Command::new(program);
        command.args(["-in", "-smt2"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn()?;
        let (input, commands) = mpsc::channel::<String>();
        let (lines, output) = mpsc::channel();
        if let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) {
            thread::spawn(move || {
                commands.iter().try_for_each(|text| stdin.write_all(text.as_bytes()))
            });
            thread::spawn(move || {
                BufReader::new(stdout).lines().map_while(Result::ok).try_for_each(|l| lines.send(l))
            });
        }
        Ok(Self { child, input, output })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already, and nothing more can be done if it cannot be ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
