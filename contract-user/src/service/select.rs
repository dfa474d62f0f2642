//! Finds the processes that a watch selects, by reading `/proc`.

use std::{
    cell::OnceCell,
    collections::HashMap,
    fmt, fs,
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use contractmon_elf::open_regular;
use contractmon_probe::procfs;

/// The kernel cuts longer names.
const COMM_BYTES: usize = 15;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Selector {
    Exe(PathBuf),
    Unit(String),
    Comm(String),
    Pidfile(PathBuf),
    /// With the start of the process that had the id at first, since ids are reused.
    Pid(u32, Option<u64>),
}

impl fmt::Display for Selector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exe(path) => write!(out, "exe {}", path.display()),
            Self::Unit(name) => write!(out, "unit {name}"),
            Self::Comm(name) => write!(out, "comm {name}"),
            Self::Pidfile(path) => write!(out, "pidfile {}", path.display()),
            Self::Pid(pid, _) => write!(out, "pid {pid}"),
        }
    }
}

impl Selector {
    pub(super) fn exe(path: &Path) -> Result<Self, String> {
        match path.is_absolute() && !path.is_dir() {
            true => Ok(Self::Exe(path.to_owned())),
            false => Err("give the program's absolute path, or select by `comm`".to_owned()),
        }
    }

    pub(super) fn unit(name: &str) -> Result<Self, String> {
        if name.is_empty() || name.contains(['/', ' ']) {
            return Err("give a systemd unit's name, such as `shop.service`".to_owned());
        }
        let has_type = [".service", ".scope", ".slice"].iter().any(|kind| name.ends_with(kind));
        Ok(Self::Unit(if has_type { name.to_owned() } else { format!("{name}.service") }))
    }

    pub(super) fn comm(name: &str) -> Result<Self, String> {
        match name.is_empty() || name.starts_with('/') {
            true => Err("give the name that `ps -o comm` shows, or select by `exe`".to_owned()),
            false => Ok(Self::Comm(name.to_owned())),
        }
    }

    pub(super) fn pid(pid: u32) -> Result<Self, String> {
        match pid {
            0 => Err("no process has the id 0".to_owned()),
            _ => Ok(Self::Pid(pid, start_ticks(pid))),
        }
    }
}

/// A process and the program that it runs. It changes with an `exec`, and when an id is reused.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Identity {
    pub(super) start: u64,
    pub(super) program: Option<PathBuf>,
}

impl Identity {
    pub(super) fn of(pid: u32) -> Option<Self> {
        Some(Self { start: start_ticks(pid)?, program: program(pid) })
    }
}

/// Clock ticks from boot to the process's start.
fn start_ticks(pid: u32) -> Option<u64> {
    Some(procfs::stat(pid)?.starttime)
}

/// The path that it was started by, even if an upgrade has since replaced the file.
fn program(pid: u32) -> Option<PathBuf> {
    let path = fs::read_link(format!("/proc/{pid}/exe")).ok()?;
    let replaced = path.to_str().and_then(|path| path.strip_suffix(" (deleted)"));
    Some(replaced.map(PathBuf::from).unwrap_or(path))
}

/// One look at every process. Each fact is read once, and only if some selector asks for it.
#[derive(Default)]
pub(super) struct Census {
    pids: OnceCell<Vec<u32>>,
    programs: OnceCell<Vec<Fact<PathBuf>>>,
    names: OnceCell<Vec<Fact<Vec<u8>>>>,
    groups: HashMap<u32, Group>,
    are_groups_fresh: bool,
}

/// One thing that was read of one process.
struct Fact<T> {
    pid: u32,
    value: T,
}

/// Reading a control group is dear, and a process seldom moves once it has started.
struct Group {
    path: String,
    first_seen: Instant,
    read: Instant,
}

impl Census {
    /// Forgets what may have changed since the last look.
    pub(super) fn renew(&mut self) {
        *self = Self { groups: std::mem::take(&mut self.groups), ..Self::default() };
    }

    /// The error says why it names no process.
    pub(super) fn select(&mut self, selector: &Selector) -> Result<Vec<u32>, String> {
        Ok(match selector {
            Selector::Exe(path) => {
                let real = path.canonicalize().unwrap_or_else(|_| path.clone());
                let programs = self.programs.get_or_init(|| self.read_all(program));
                let pids = matching(programs, |program| program == path || *program == real);
                if pids.is_empty() && !sees_other_users() {
                    return Err(
                        "no process matches; those of other users need CAP_SYS_PTRACE".into()
                    );
                }
                pids
            }
            Selector::Comm(wanted) => {
                let wanted = &wanted.as_bytes()[..wanted.len().min(COMM_BYTES)];
                let read = |pid| fs::read(format!("/proc/{pid}/comm")).ok();
                let names = self.names.get_or_init(|| self.read_all(read));
                matching(names, |name| name.strip_suffix(b"\n") == Some(wanted))
            }
            Selector::Unit(unit) => {
                self.refresh_groups();
                let members = self.groups.iter().filter(|(_, group)| is_in(&group.path, unit));
                members.map(|(&pid, _)| pid).collect()
            }
            Selector::Pidfile(path) => vec![from_pidfile(path)?],
            Selector::Pid(pid, start) if start.is_some() && start_ticks(*pid) == *start => {
                vec![*pid]
            }
            Selector::Pid(pid, _) => return Err(format!("process {pid} has gone")),
        })
    }

    fn pids(&self) -> &[u32] {
        self.pids.get_or_init(procfs::other_processes)
    }

    fn read_all<T>(&self, read: impl Fn(u32) -> Option<T>) -> Vec<Fact<T>> {
        self.pids().iter().filter_map(|&pid| Some(Fact { pid, value: read(pid)? })).collect()
    }

    fn refresh_groups(&mut self) {
        const SETTLED: Duration = Duration::from_secs(5);
        if std::mem::replace(&mut self.are_groups_fresh, true) {
            return;
        }
        let (mut earlier, now) = (std::mem::take(&mut self.groups), Instant::now());
        let groups = self.pids().iter().filter_map(|&pid| match earlier.remove(&pid) {
            Some(group) if now - group.first_seen > SETTLED && now - group.read < SETTLED => {
                Some((pid, group))
            }
            old => {
                let path = procfs::systemd_group(pid)?;
                let first_seen = old.map_or(now, |group| group.first_seen);
                Some((pid, Group { path, first_seen, read: now }))
            }
        });
        self.groups = groups.collect();
    }
}

fn sees_other_users() -> bool {
    let capabilities = rustix::thread::capabilities(None);
    capabilities.is_ok_and(|own| own.effective.contains(rustix::thread::CapabilitySet::SYS_PTRACE))
}

fn matching<T>(facts: &[Fact<T>], is_wanted: impl Fn(&T) -> bool) -> Vec<u32> {
    facts.iter().filter(|fact| is_wanted(&fact.value)).map(|fact| fact.pid).collect()
}

/// Below the first unit that is not a slice, names belong to a user's manager or to a container.
fn is_in(group: &str, unit: &str) -> bool {
    let mut names = group.split('/').filter(|name| !name.is_empty());
    names.find(|name| *name == unit || !name.ends_with(".slice")) == Some(unit)
}

fn from_pidfile(path: &Path) -> Result<u32, String> {
    /// For coarse file times, and small steps of the clock.
    const SLACK: Duration = Duration::from_secs(5);
    let shown = path.display();
    let read = || {
        let (file, mut bytes) = (open_regular(path)?, Vec::new());
        (&file).take(64).read_to_end(&mut bytes)?;
        io::Result::Ok((bytes, file.metadata()?.modified()?))
    };
    let (bytes, written) = read().map_err(|error| format!("cannot read {shown}: {error}"))?;
    // The contents are never quoted: whoever writes the file can make it a link to a secret.
    let pid = String::from_utf8_lossy(&bytes).split_whitespace().next().map(str::parse::<u32>);
    let pid = pid.and_then(Result::ok).ok_or_else(|| format!("{shown} holds no process id"))?;
    match start_time(pid) {
        Some(start) if start.duration_since(written).unwrap_or_default() <= SLACK => Ok(pid),
        Some(_) => Err(format!("{shown} is stale: it is older than the process that it names")),
        None => Err(format!("{shown} is stale: its process has gone")),
    }
}

fn start_time(pid: u32) -> Option<SystemTime> {
    let uptime = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
    let start = start_ticks(pid)? / rustix::param::clock_ticks_per_second();
    SystemTime::now().checked_sub(Duration::from_secs((uptime.tv_sec as u64).saturating_sub(start)))
}

#[test]
fn a_unit_is_found_but_not_under_another_manager() {
    for (group, unit, is_member) in [
        ("/system.slice/shop.service", "shop.service", true),
        ("/system.slice/shop.service/worker", "shop.service", true),
        ("/system.slice/shop.service", "system.slice", true),
        ("/system.slice/workshop.service", "shop.service", false),
        ("/user.slice/user-7.slice/user@7.service/app.slice/shop.service", "shop.service", false),
    ] {
        assert_eq!(is_in(group, unit), is_member, "{group}");
    }
}
