//! Finds the processes that a watch selects, by reading `/proc`.

mod cgroup;

use std::{
    cell::OnceCell,
    fmt, fs,
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use contractmon_elf::open_regular;
use contractmon_probe::procfs;

use self::cgroup::Groups;

/// The kernel cuts longer names.
const COMM_BYTES: usize = 15;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Selector {
    Exe(PathBuf),
    Unit(String),
    /// A control group, with all that is below it.
    Cgroup(String),
    /// A container's id, or the start of it.
    Container(String),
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
            Self::Cgroup(path) => write!(out, "cgroup {path}"),
            Self::Container(id) => write!(out, "container {id}"),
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

    pub(super) fn cgroup(path: &str) -> Result<Self, String> {
        cgroup::parse_path(path).map(Self::Cgroup)
    }

    pub(super) fn container(id: &str) -> Result<Self, String> {
        cgroup::parse_id(id).map(Self::Container)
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
    /// In the hierarchy that systemd keeps.
    units: Groups,
    /// In every hierarchy.
    groups: Groups,
}

/// One thing that was read of one process.
struct Fact<T> {
    pid: u32,
    value: T,
}

impl Census {
    /// Forgets what may have changed since the last look.
    pub(super) fn renew(&mut self) {
        let Self { units, groups, .. } = std::mem::take(self);
        *self = Self { units: units.aged(), groups: groups.aged(), ..Self::default() };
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
                let pids = self.pids.get_or_init(procfs::other_processes);
                let groups =
                    self.units.refresh(pids, |pid| Some(vec![procfs::systemd_group(pid)?]));
                groups.members(|group| cgroup::is_in_unit(group, unit))
            }
            Selector::Cgroup(path) => self.groups().members(|group| cgroup::is_within(group, path)),
            Selector::Container(prefix) => self.groups().container(prefix)?,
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

    fn groups(&mut self) -> &Groups {
        let pids = self.pids.get_or_init(procfs::other_processes);
        self.groups.refresh(pids, cgroup::in_every_hierarchy)
    }

    fn read_all<T>(&self, read: impl Fn(u32) -> Option<T>) -> Vec<Fact<T>> {
        self.pids().iter().filter_map(|&pid| Some(Fact { pid, value: read(pid)? })).collect()
    }
}

fn sees_other_users() -> bool {
    let capabilities = rustix::thread::capabilities(None);
    capabilities.is_ok_and(|own| own.effective.contains(rustix::thread::CapabilitySet::SYS_PTRACE))
}

fn matching<T>(facts: &[Fact<T>], is_wanted: impl Fn(&T) -> bool) -> Vec<u32> {
    facts.iter().filter(|fact| is_wanted(&fact.value)).map(|fact| fact.pid).collect()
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
