//! A process that a test started: talk to it, wait for it, and never leave it behind.

use std::{
    io::{Read, Write},
    net::TcpStream,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    thread::JoinHandle,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal};

use super::Outcome;

/// Only a hang takes this long, even in an emulator.
const PATIENCE: Duration = Duration::from_secs(240);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2) + start.elapsed() / 20);
    }
}

/// The whole response, headers included.
pub(crate) fn http_get(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

pub(crate) struct Process {
    child: Child,
    /// Standard output, then standard error.
    printed: [Arc<Mutex<Vec<u8>>>; 2],
    readers: Vec<JoinHandle<()>>,
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        // Wrappers and debuggers too get a debuginfod server only if the test names one.
        if !command.get_envs().any(|(name, _)| name == "DEBUGINFOD_URLS") {
            command.env_remove("DEBUGINFOD_URLS");
        }
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        let printed: [Arc<Mutex<Vec<u8>>>; 2] = Default::default();
        let pipes: [Box<dyn Read + Send>; 2] =
            [Box::new(child.stdout.take().unwrap()), Box::new(child.stderr.take().unwrap())];
        let readers = pipes.into_iter().zip(printed.clone()).map(|(mut pipe, printed)| {
            std::thread::spawn(move || {
                let mut chunk = [0; 4096];
                while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                    printed.lock().unwrap().extend(&chunk[..length]);
                }
            })
        });
        Self { child, readers: readers.collect(), printed }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Standard output so far, then standard error.
    pub(crate) fn printed(&self) -> [String; 2] {
        [0, 1].map(|stream| {
            String::from_utf8_lossy(&self.printed[stream].lock().unwrap()).into_owned()
        })
    }

    /// Waits for a whole line that has `words`, on either stream, and returns what follows them.
    #[track_caller]
    pub(crate) fn wait_for(&self, words: &str) -> String {
        let mut rest = None;
        wait_until(&format!("{words:?} is printed"), || {
            let is_over = self.readers.iter().all(JoinHandle::is_finished);
            let printed = self.printed();
            rest = printed
                .iter()
                .find_map(|text| Some(text.split_once(words)?.1.split_once('\n')?.0.to_owned()));
            assert!(
                rest.is_some() || !is_over,
                "it ended without printing {words:?}: {printed:#?}"
            );
            rest.is_some()
        });
        rest.unwrap()
    }

    pub(crate) fn send(&mut self, input: impl AsRef<[u8]>) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_ref()).unwrap();
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn children(&self) -> Vec<u32> {
        let processes = std::fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u32>().ok());
        let parent = format!("\nPPid:\t{}\n", self.pid());
        processes
            .filter(|pid| {
                std::fs::read_to_string(format!("/proc/{pid}/status"))
                    .is_ok_and(|status| status.contains(&parent))
            })
            .collect()
    }

    pub(crate) fn has_child(&self) -> bool {
        !self.children().is_empty()
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Closes its input and waits for it, and for all that shares its output.
    #[track_caller]
    pub(crate) fn finish(mut self) -> Outcome {
        self.child.stdin = None;
        wait_until("the process ends", || self.readers.iter().all(JoinHandle::is_finished));
        let status = self.child.wait().unwrap();
        let [stdout, stderr] = self.printed();
        Outcome {
            status: status.code().or(status.signal().map(|signal| 128 + signal)).unwrap(),
            stdout,
            stderr,
        }
    }
}

/// A monitor that is killed while it takes probes out makes the kernel leak them, and a later test's
/// file can inherit one. Any other process is left alone.
fn let_monitor_finish(child: &Child) {
    let is_live_monitor = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", child.id()));
        stat.is_ok_and(|stat| stat.contains("(contractmon) ") && !stat.contains("(contractmon) Z"))
    };
    if is_live_monitor() {
        for signal in [Signal::TERM, Signal::CONT] {
            let _ = rustix::process::kill_process(Pid::from_child(child), signal);
        }
    }
    let start = Instant::now();
    while is_live_monitor() && start.elapsed() < Duration::from_secs(20) {
        std::thread::sleep(Duration::from_millis(10));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("process {} had printed {:#?}", self.pid(), self.printed());
        }
        // While the leader is unreaped, the group's id cannot have been reused.
        if self.is_running() {
            let_monitor_finish(&self.child);
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.child), Signal::KILL);
            let _ = self.child.wait();
        }
    }
}
