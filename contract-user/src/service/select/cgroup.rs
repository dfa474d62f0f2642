//! Control groups: which a process is in, and which containers their names stand for.

use std::{
    collections::{BTreeSet, HashMap},
    path::Path,
    time::{Duration, Instant},
};

const MOUNT: &str = "/sys/fs/cgroup";
const ID_DIGITS: usize = 64;
/// As `docker ps` shows an id.
const SHORT_ID_DIGITS: usize = 12;

/// The groups of every process. Reading them is dear, and a process seldom moves once it has
/// started, so those of an old process are read only now and then.
#[derive(Default)]
pub(super) struct Groups {
    by_pid: HashMap<u32, Membership>,
    is_fresh: bool,
}

struct Membership {
    paths: Vec<String>,
    first_seen: Instant,
    read: Instant,
}

impl Groups {
    /// The same, to be brought up to date when it is next asked for.
    pub(super) fn aged(self) -> Self {
        Self { is_fresh: false, ..self }
    }

    pub(super) fn refresh(&mut self, pids: &[u32], read: fn(u32) -> Option<Vec<String>>) -> &Self {
        const SETTLED: Duration = Duration::from_secs(5);
        if std::mem::replace(&mut self.is_fresh, true) {
            return self;
        }
        let (mut earlier, now) = (std::mem::take(&mut self.by_pid), Instant::now());
        let current = pids.iter().filter_map(|&pid| match earlier.remove(&pid) {
            Some(old) if now - old.first_seen > SETTLED && now - old.read < SETTLED => {
                Some((pid, old))
            }
            old => {
                let first_seen = old.map_or(now, |old| old.first_seen);
                Some((pid, Membership { paths: read(pid)?, first_seen, read: now }))
            }
        });
        self.by_pid = current.collect();
        self
    }

    /// The processes that have a group which passes `test`, in order of id.
    pub(super) fn members(&self, test: impl Fn(&str) -> bool) -> Vec<u32> {
        let is_member = |own: &Membership| own.paths.iter().any(|path| test(path));
        let members = self.by_pid.iter().filter(|(_, own)| is_member(own));
        let mut pids: Vec<u32> = members.map(|(&pid, _)| pid).collect();
        pids.sort_unstable();
        pids
    }

    /// The processes of the one container whose id starts with `prefix`.
    pub(super) fn container(&self, prefix: &str) -> Result<Vec<u32>, String> {
        let paths = self.by_pid.values().flat_map(|own| &own.paths);
        let ids = paths.flat_map(|path| containers(path)).filter(|id| id.starts_with(prefix));
        match Vec::from_iter(ids.collect::<BTreeSet<_>>())[..] {
            [] => Err(format!("no running container has an id that starts with {prefix}")),
            [id] => Ok(self.members(|path| containers(path).any(|own| own == id))),
            ref several @ [first, second, ..] => {
                let shared = first.bytes().zip(second.bytes()).take_while(|(a, b)| a == b).count();
                let shown = SHORT_ID_DIGITS.max(shared + 1);
                Err(format!(
                    "{} containers have an id that starts with {prefix}, such as {} and {}; give more of it",
                    several.len(),
                    &first[..shown],
                    &second[..shown]
                ))
            }
        }
    }
}

/// The process's group in each hierarchy: one under cgroup v2, and several under v1.
pub(super) fn in_every_hierarchy(pid: u32) -> Option<Vec<String>> {
    let listing = std::fs::read(format!("/proc/{pid}/cgroup")).ok()?;
    let listing = String::from_utf8_lossy(&listing);
    let paths: BTreeSet<&str> =
        listing.lines().filter_map(|line| line.splitn(3, ':').nth(2)).collect();
    Some(paths.into_iter().map(str::to_owned).collect())
}

/// A group's path as `/proc/PID/cgroup` spells it. The user may also give its directory.
pub(super) fn parse_path(text: &str) -> Result<String, String> {
    let is_unified = Path::new(MOUNT).join("cgroup.controllers").exists();
    let (path, skipped) = match Path::new(text).strip_prefix(MOUNT) {
        // Under v1, each hierarchy is mounted in a directory of its own.
        Ok(below) => (below.to_str().unwrap_or_default(), usize::from(!is_unified)),
        Err(_) => (text, 0),
    };
    let names: Vec<&str> = path.split('/').filter(|name| !name.is_empty()).skip(skipped).collect();
    if !text.starts_with('/') || names.iter().any(|name| matches!(*name, "." | "..")) {
        let example = "such as `/system.slice/shop.service`";
        return Err(format!("give the group's whole path as /proc/PID/cgroup has it, {example}"));
    }
    if names.is_empty() {
        return Err("the root group holds every process of the host; give one below it".to_owned());
    }
    Ok(format!("/{}", names.join("/")))
}

/// A container's id, or the start of one. Kubernetes writes its runtime first, as `containerd://`.
pub(super) fn parse_id(text: &str) -> Result<String, String> {
    let id = text.split_once("://").map_or(text, |(_, id)| id);
    match (1..=ID_DIGITS).contains(&id.len()) && is_hexadecimal(id) {
        true => Ok(id.to_ascii_lowercase()),
        false => Err(format!(
            "give the container's id, or the start of it: up to {ID_DIGITS} hexadecimal digits, and not its name"
        )),
    }
}

fn is_hexadecimal(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether `group` is `ancestor`, or below it.
pub(super) fn is_within(group: &str, ancestor: &str) -> bool {
    group.strip_prefix(ancestor).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Below the first unit that is not a slice, names belong to a user's manager or to a container.
pub(super) fn is_in_unit(group: &str, unit: &str) -> bool {
    let mut names = group.split('/').filter(|name| !name.is_empty());
    names.find(|name| *name == unit || !name.ends_with(".slice")) == Some(unit)
}

/// The ids of the containers that a group is in, outermost first. A runtime names a group `ID`,
/// `RUNTIME-ID`, `RUNTIME-ID.scope` or `SLICE:RUNTIME:ID`.
fn containers(group: &str) -> impl Iterator<Item = &str> {
    group.split('/').filter_map(|name| {
        let name = name.strip_suffix(".scope").unwrap_or(name);
        let (runtime, id) = name.rsplit_once(['-', ':']).unwrap_or(("", name));
        // CRI-O and Podman give the id to the group of conmon too, which runs outside the container.
        (id.len() == ID_DIGITS && is_hexadecimal(id) && !runtime.ends_with("conmon")).then_some(id)
    })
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
        assert_eq!(is_in_unit(group, unit), is_member, "{group}");
    }
}

#[test]
fn every_runtime_s_name_for_a_container_is_known() {
    let id = "0123456789abcdef".repeat(4);
    for (group, is_inside) in [
        ("/docker/ID", true),
        ("/system.slice/docker-ID.scope", true),
        ("/system.slice/docker-ID.scope/system.slice/shop.service", true),
        ("/default/ID", true),
        ("/system.slice/nerdctl-ID.scope", true),
        ("/kubepods/burstable/pod6f1c-22/ID", true),
        ("/kubepods.slice/kubepods-pod6f1c_22.slice/cri-containerd-ID.scope", true),
        ("/system.slice/containerd.service/kubepods-pod6f1c.slice:cri-containerd:ID", true),
        ("/kubepods.slice/kubepods-pod6f1c_22.slice/crio-ID.scope/container", true),
        ("/kubepods/pod6f1c-22/crio-ID", true),
        ("/machine.slice/libpod-ID.scope/container", true),
        ("/libpod_parent/libpod-ID", true),
        ("/user.slice/user-7.slice/user@7.service/user.slice/libpod-ID.scope", true),
        ("/machine.slice/libpod-conmon-ID.scope", false),
        ("/kubepods/pod6f1c-22/crio-conmon-ID", false),
        ("/machine.slice/machine-libpod_pod_ID.slice", false),
        ("/system.slice/ID.service", false),
        ("/docker/ID0", false),
    ] {
        let group = group.replace("ID", &id);
        assert_eq!(containers(&group).next(), is_inside.then_some(&*id), "{group}");
    }
}
