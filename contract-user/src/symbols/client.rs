//! Fetches debug files with elfutils' `debuginfod-find`, which keeps the cache, remembers what no
//! server had, and knows proxies and certificates as the user's other tools do.

use std::{
    env, fs,
    io::{self, Read},
    path::Path,
    process::{Command, Stdio},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use contractmon_elf::debug_file::{BuildId, debuginfod};
use contractmon_probe::procfs;

const TOOL: &str = "debuginfod-find";
/// For a server to start sending, unless `DEBUGINFOD_TIMEOUT` is set. The tool's own default is 90.
const DEFAULT_TIMEOUT_SECONDS: u64 = 10;
/// For all the fetches of one client, unless `DEBUGINFOD_MAXTIME` is set.
const DEFAULT_TOTAL_SECONDS: u64 = 60;
/// After a failure that the next request would only repeat.
const REST: Duration = Duration::from_secs(60);
const POLL_PAUSE: Duration = Duration::from_millis(10);

/// One round of fetches, which share a time limit.
pub(super) struct Client {
    /// How much of the limit has not been spent on fetching.
    time_left: std::cell::Cell<Duration>,
    is_cancelled: Arc<AtomicBool>,
}

enum Failure {
    /// The servers answered, and have no such file.
    Absent,
    Cancelled,
    WrongFile,
    /// No other file would come either, for this reason.
    Unavailable(String),
}

/// A positive number of seconds from the environment.
fn seconds(variable: &str) -> Option<u64> {
    env::var(variable).ok()?.trim().parse::<u32>().ok().filter(|&n| n > 0).map(u64::from)
}

/// When fetching last failed as a whole, for any client of this process.
fn last_outage() -> MutexGuard<'static, Option<Instant>> {
    static LAST: Mutex<Option<Instant>> = Mutex::new(None);
    LAST.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether a signal to end waits to be read. Live commands block those, and a fetch must yield.
pub(super) fn is_interrupted() -> bool {
    const ENDING: u64 = 1 << (libc::SIGINT - 1) | 1 << (libc::SIGTERM - 1);
    procfs::pending_signals(std::process::id()).is_some_and(|pending| pending & ENDING != 0)
}

impl Client {
    pub(super) fn new() -> Self {
        Self::cancelled_by(Arc::default())
    }

    pub(super) fn cancelled_by(is_cancelled: Arc<AtomicBool>) -> Self {
        let total = seconds("DEBUGINFOD_MAXTIME").unwrap_or(DEFAULT_TOTAL_SECONDS);
        Self { time_left: Duration::from_secs(total).into(), is_cancelled }
    }

    /// Returns whether the cache has the debug file of this build now. `name` is for messages.
    pub(super) fn fetch(&self, id: &BuildId, name: &str) -> bool {
        if !debuginfod::is_enabled() || last_outage().is_some_and(|at| at.elapsed() < REST) {
            return false;
        }
        let Err(failure) = self.fetch_and_check(id) else { return true };
        let file = format!("{name} (build id {id})");
        match failure {
            Failure::Absent => log::debug!("debuginfod has no symbols for {file}"),
            Failure::Cancelled => {}
            Failure::WrongFile => {
                log::warn!(
                    "debuginfod sent a file that is not the debug file of {file}; it is ignored"
                );
            }
            Failure::Unavailable(reason) => {
                *last_outage() = Some(Instant::now());
                log::warn!("debuginfod gave no symbols for {file}: {reason}");
            }
        }
        false
    }

    fn fetch_and_check(&self, id: &BuildId) -> Result<(), Failure> {
        let (Some(cache), Some(path)) =
            (debuginfod::cache_directory(), debuginfod::cached_path(id))
        else {
            let reason = "its cache has no place; set DEBUGINFOD_CACHE_PATH or HOME";
            return Err(Failure::Unavailable(reason.to_owned()));
        };
        let started = Instant::now();
        let outcome = self.run_tool(id, &cache);
        self.time_left.set(self.time_left.get().saturating_sub(started.elapsed()));
        if id.is_described_by(&path) {
            return Ok(());
        }
        outcome?;
        // Left there, it would hide the right file for good, from other tools too.
        let _ = fs::remove_file(path);
        Err(Failure::WrongFile)
    }

    fn run_tool(&self, id: &BuildId, cache: &Path) -> Result<(), Failure> {
        let unavailable = |error: io::Error| Failure::Unavailable(format!("{TOOL}: {error}"));
        // The tool makes the cache itself, but not the directories above it.
        let _ = cache.parent().map(fs::create_dir_all);
        let deadline = Instant::now() + self.time_left.get();
        let mut child = self.command(id, cache).spawn().map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Failure::Unavailable(format!(
                "DEBUGINFOD_URLS is set, but {TOOL} is not installed; Debian has it in the package debuginfod"
            )),
            _ => unavailable(error),
        })?;
        let status = loop {
            if let Some(status) = child.try_wait().map_err(unavailable)? {
                break status;
            }
            let is_cancelled = self.is_cancelled.load(Ordering::Relaxed) || is_interrupted();
            if is_cancelled || Instant::now() >= deadline {
                let _ = child.kill().and_then(|()| child.wait());
                let late = "the time limit has passed; DEBUGINFOD_MAXTIME sets it, in seconds";
                return Err(match is_cancelled {
                    true => Failure::Cancelled,
                    false => Failure::Unavailable(late.to_owned()),
                });
            }
            std::thread::sleep(POLL_PAUSE);
        };
        let mut said = String::new();
        let _ = child.stderr.take().map(|mut pipe| pipe.read_to_string(&mut said));
        match said.lines().last().unwrap_or("it failed") {
            _ if status.success() => Ok(()),
            line if line.ends_with("No such file or directory") => Err(Failure::Absent),
            line if line.ends_with("Timer expired") => Err(Failure::Unavailable(
                "no server answered in time; DEBUGINFOD_TIMEOUT sets the limit, in seconds".into(),
            )),
            line => Err(Failure::Unavailable(format!("{TOOL}: {line}"))),
        }
    }

    fn command(&self, id: &BuildId, cache: &Path) -> Command {
        let mut command = Command::new(TOOL);
        command.args(["debuginfo", id.as_str()]).env("DEBUGINFOD_CACHE_PATH", cache);
        // Its one line of error is read once it has ended, so it must not print much, or translate.
        command
            .env("LC_ALL", "C")
            .env_remove("DEBUGINFOD_VERBOSE")
            .env_remove("DEBUGINFOD_PROGRESS");
        // With a limit of its own, it ends even if we are killed first.
        command.env("DEBUGINFOD_MAXTIME", (self.time_left.get().as_secs() + 2).to_string());
        for (name, default) in
            [("DEBUGINFOD_TIMEOUT", DEFAULT_TIMEOUT_SECONDS), ("DEBUGINFOD_RETRY_LIMIT", 0)]
        {
            if env::var_os(name).is_none() {
                command.env(name, default.to_string());
            }
        }
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        command
    }
}
