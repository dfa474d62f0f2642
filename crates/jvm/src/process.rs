//! What `/proc` says of a JVM, and whether asking it to attach is safe.
//!
//! A JVM starts to listen when it gets SIGQUIT and finds a certain file. One that does not handle
//! that signal dies of it, and one that forbids attaching prints its threads in the program's output.

use std::{fs, io::Read, os::fd::OwnedFd, time::Duration};

use contractmon_core::source::SourceError;
use procfs_core::{
    FromRead,
    process::{Stat, Status},
};
use rustix::{
    event::{PollFd, PollFlags, Timespec},
    fs::{Mode, OFlags, ResolveFlags},
    process::{Pid, PidfdFlags, Signal},
    thread::CapabilitySet,
};

/// The kernel keeps 15 bytes of a thread's name.
const SIGNAL_THREAD: &str = "Signal Dispatch";
/// The thread of an agent that `-javaagent` has loaded.
const DOORMAN_THREAD: &str = "contractmon-in";
/// Of any file of the JVM's.
const MAX_FILE_BYTES: u64 = 4 << 20;
const USE_THE_FLAG: &str = "start it with `contractmon run`, or with `-javaagent:` and the jar that `contractmon agent` writes";

fn parse<T: FromRead>(path: String) -> Option<T> {
    T::from_read(String::from_utf8_lossy(&fs::read(path).ok()?).as_bytes()).ok()
}

fn text(pid: u32, file: &str) -> String {
    String::from_utf8_lossy(&fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default())
        .into_owned()
}

fn of_each_thread(pid: u32, file: &str) -> impl Iterator<Item = String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    threads.map(move |thread| text(pid, &format!("task/{}/{file}", thread.file_name().display())))
}

/// The file name of the process's program.
pub(crate) fn program_name(pid: u32) -> String {
    let path = fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    match name.trim_end_matches(" (deleted)") {
        "" => text(pid, "comm").trim_end().to_owned(),
        name => name.to_owned(),
    }
}

/// Whether the process is a JVM, or is the `java` command and about to be one.
pub fn is_jvm(pid: u32) -> bool {
    let is_command =
        || fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|own| crate::is_launcher(&own));
    // Of another user's process, only the names of its threads can be read.
    let maps = text(pid, "maps");
    let has_thread = || of_each_thread(pid, "comm").any(|name| name.trim_end() == "VM Thread");
    is_command() || maps.contains("/libjvm.so") || maps.is_empty() && has_thread()
}

/// At any depth.
pub(crate) fn descendants(pid: u32) -> Vec<u32> {
    let (mut found, mut next) = (vec![pid], 0);
    while let Some(&parent) = found.get(next) {
        for list in of_each_thread(parent, "children") {
            let children = list.split_whitespace().filter_map(|child| child.parse().ok());
            found.extend(children.collect::<Vec<u32>>());
        }
        next += 1;
    }
    found.split_off(1)
}

/// Whether its command line or its environment has these words.
pub(crate) fn was_started_with(pid: u32, words: &str) -> bool {
    text(pid, "cmdline").contains(words) || text(pid, "environ").contains(words)
}

/// A process, held so that its id cannot come to mean another.
pub(crate) struct Process {
    pub(crate) pid: u32,
    handle: OwnedFd,
}

/// How a JVM can be given the agent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Door {
    /// It has the agent already, which looks for a plan.
    Agent,
    /// It listens on its socket.
    Socket,
    /// It will listen once it gets SIGQUIT.
    Signal,
}

impl Process {
    pub(crate) fn open(pid: u32) -> Result<Self, SourceError> {
        let id = Pid::from_raw(pid.cast_signed().max(0));
        let handle = id.and_then(|id| rustix::process::pidfd_open(id, PidfdFlags::empty()).ok());
        Ok(Self { pid, handle: handle.ok_or(SourceError::NoProcess(pid))? })
    }

    pub(crate) fn has_ended(&self) -> bool {
        let mut descriptors = [PollFd::new(&self.handle, PollFlags::IN)];
        rustix::event::poll(&mut descriptors, Some(&Timespec::default())) == Ok(1)
    }

    pub(crate) fn refusal(&self, reason: impl Into<String>) -> SourceError {
        match self.has_ended() {
            true => SourceError::NoProcess(self.pid),
            false => SourceError::Refused { pid: self.pid, reason: reason.into() },
        }
    }

    pub(crate) fn failure(&self, action: &str, cause: impl Into<std::io::Error>) -> SourceError {
        match self.has_ended() {
            true => SourceError::NoProcess(self.pid),
            false => SourceError::Process {
                pid: self.pid,
                action: action.to_owned(),
                cause: cause.into(),
            },
        }
    }

    pub(crate) fn status(&self) -> Result<Status, SourceError> {
        parse(format!("/proc/{}/status", self.pid)).ok_or(SourceError::NoProcess(self.pid))
    }

    /// Fails unless a thread of this process is, or can become, the JVM's user.
    pub(crate) fn check_user(&self) -> Result<(), SourceError> {
        let (status, needed) = (self.status()?, CapabilitySet::SETUID | CapabilitySet::SETGID);
        let own = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let can_change =
            rustix::thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(needed));
        if (status.euid, status.egid) == own || can_change {
            return Ok(());
        }
        Err(self.refusal(format!(
            "it is a JVM of user {}, and lets no other attach; run as that user or as root, or give the \
             service its drop-in java.conf",
            status.euid
        )))
    }

    /// Its id as it knows it, which differs in a container.
    pub(crate) fn own_pid(&self) -> Result<i32, SourceError> {
        let status = self.status()?;
        Ok(status.nspid.and_then(|ids| ids.last().copied()).unwrap_or(status.pid))
    }

    /// For how long its threads have had a CPU, and for how long those that are alive have waited for one.
    pub(crate) fn cpu_times(&self) -> Option<[Duration; 2]> {
        let stat: Stat = parse(format!("/proc/{}/stat", self.pid))?;
        let ticks = rustix::param::clock_ticks_per_second();
        let had = Duration::from_secs_f64((stat.utime + stat.stime) as f64 / ticks as f64);
        let waits = of_each_thread(self.pid, "schedstat");
        let waited = waits.filter_map(|line| line.split(' ').nth(1)?.parse::<u64>().ok()).sum();
        Some([had, Duration::from_nanos(waited)])
    }

    /// Opens a path as the process sees it. No link can lead out of its container.
    pub(crate) fn open_inside(&self, path: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        let root = rustix::fs::open(
            format!("/proc/{}/root", self.pid),
            OFlags::PATH | OFlags::CLOEXEC,
            Mode::empty(),
        )?;
        rustix::fs::openat2(
            root,
            path,
            flags | OFlags::CLOEXEC,
            Mode::empty(),
            ResolveFlags::IN_ROOT,
        )
    }

    fn read_inside(&self, path: &str) -> Option<Vec<u8>> {
        let directory = fs::read_link(format!("/proc/{}/cwd", self.pid)).unwrap_or_default();
        let path = directory.join(path);
        let file = fs::File::from(
            self.open_inside(path.to_str()?, OFlags::RDONLY | OFlags::NONBLOCK).ok()?,
        );
        let mut bytes = Vec::new();
        file.metadata()
            .ok()?
            .is_file()
            .then(|| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))?
            .ok()?;
        Some(bytes)
    }

    pub(crate) fn send_quit(&self) -> rustix::io::Result<()> {
        rustix::process::pidfd_send_signal(&self.handle, Signal::QUIT)
    }

    /// `None` while the JVM is still starting. An error if it cannot be attached to without harm.
    pub(crate) fn door(&self) -> Result<Option<Door>, SourceError> {
        let maps = fs::read(format!("/proc/{}/maps", self.pid)).map_err(|error| {
            self.failure("read its memory map, which takes its own user, or root", error)
        })?;
        let (maps, status) = (String::from_utf8_lossy(&maps), self.status()?);
        if maps.contains("/libj9vm") {
            return Err(self.refusal("it is an OpenJ9 JVM, and only HotSpot can be watched"));
        }
        if status.state.starts_with('T') {
            return Err(self.refusal("it is stopped; attach once it runs"));
        }
        let threads: Vec<String> = of_each_thread(self.pid, "comm").collect();
        let has_thread = |name| threads.iter().any(|own| own.trim_end() == name);
        if has_thread(DOORMAN_THREAD) {
            return Ok(Some(Door::Agent));
        }
        // A JVM takes the signal before it can load an agent. The last thread of its start-up is the
        // first of these, or before Java 16 the second. A flag can do away with either.
        let has_started = has_thread("Notification Th")
            || has_thread("VM Periodic Tas") && !has_thread("Monitor Deflati")
            || has_thread("VM Thread") && !self.is_young();
        if !has_started {
            return Ok(None);
        }
        if !maps.contains("/lib/modules") {
            return Err(self.refusal("it is older than Java 11"));
        }
        if self.open_inside(&format!("/tmp/.java_pid{}", self.own_pid()?), OFlags::PATH).is_ok()
            && has_thread("Attach Listener")
        {
            return Ok(Some(Door::Socket));
        }
        match self.allows_attaching(&maps) {
            Some(true) => {}
            Some(false) => {
                return Err(self.refusal(format!("it forbids attaching; {USE_THE_FLAG}")));
            }
            None => {
                let reason =
                    "its flags cannot be read, so a signal to start attaching could harm it";
                return Err(self.refusal(format!("{reason}; {USE_THE_FLAG}")));
            }
        }
        let handles_quit = status.sigcgt >> (Signal::QUIT.as_raw() - 1) & 1 == 1;
        match handles_quit && has_thread(SIGNAL_THREAD) {
            true => Ok(Some(Door::Signal)),
            false => Err(self.refusal(format!(
                "it does not handle SIGQUIT, as with -Xrs, and has no socket to attach by; {USE_THE_FLAG}"
            ))),
        }
    }

    fn is_young(&self) -> bool {
        const SECONDS: u64 = 15;
        let now =
            rustix::time::clock_gettime(rustix::time::ClockId::Boottime).tv_sec.cast_unsigned();
        let stat: Option<Stat> = parse(format!("/proc/{}/stat", self.pid));
        stat.is_some_and(|stat| {
            now < stat.starttime / rustix::param::clock_ticks_per_second() + SECONDS
        })
    }

    /// From the counters that the JVM publishes, or else from every place that it takes flags from.
    fn allows_attaching(&self, maps: &str) -> Option<bool> {
        let counters = maps.lines().find(|line| line.contains("/hsperfdata_"));
        let counters = counters.and_then(|line| self.read_inside(&line[line.find('/')?..]));
        if let Some(answer) = counters.and_then(|bytes| first_capability(&bytes)) {
            return Some(answer);
        }
        // A program that embeds the JVM gives it flags that show nowhere.
        let program = fs::read_link(format!("/proc/{}/exe", self.pid)).ok()?;
        if program.file_name() != Some("java".as_ref()) && !maps.contains("/libjli.so") {
            return None;
        }
        let environment = text(self.pid, "environ");
        let is_options = |entry: &&str| {
            entry
                .split('=')
                .next()
                .is_some_and(|name| name.contains("JAVA_") && name.ends_with("OPTIONS"))
        };
        let mut texts: Vec<String> = environment
            .split('\0')
            .filter(is_options)
            .map(|own| own.replacen('=', " ", 1))
            .collect();
        texts.push(text(self.pid, "cmdline"));
        // Files of options can name further ones, but not for ever.
        for _ in 0..16 {
            let Some(options) = texts.pop() else { return Some(true) };
            if options.contains("+DisableAttachMechanism") {
                return Some(false);
            }
            for word in options.split(|own: char| own == '\0' || own.is_whitespace()) {
                let prefixes = ["@", "-XX:Flags=", "-XX:VMOptionsFile="];
                if let Some(path) = prefixes.iter().find_map(|prefix| word.strip_prefix(prefix)) {
                    texts.push(String::from_utf8_lossy(&self.read_inside(path)?).into_owned());
                }
            }
        }
        None
    }
}

/// The first character of the counter `sun.rt.jvmCapabilities` says whether attaching is allowed.
fn first_capability(counters: &[u8]) -> Option<bool> {
    const HEADER_BYTES: usize = 20;
    let entry =
        memchr::memmem::find(counters, b"sun.rt.jvmCapabilities\0")?.checked_sub(HEADER_BYTES)?;
    let offset = u32::from_le_bytes(counters[entry + 16..entry + HEADER_BYTES].try_into().ok()?);
    match counters.get(entry + offset as usize)? {
        b'0' => Some(false),
        b'1' => Some(true),
        _ => None,
    }
}

/// Whether a process that is no JVM may yet start one.
pub(crate) fn may_start_jvm(pid: u32) -> bool {
    let name = program_name(pid);
    name.ends_with("sh") || name == "env" || !descendants(pid).is_empty()
}
