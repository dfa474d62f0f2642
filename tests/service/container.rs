//! A fresh Debian that has booted systemd, with no network but its own loopback.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;

use crate::{
    harness::{cache, succeed},
    support::{Outcome, Process, Scratch, wait_until},
};

const RELEASE: &str = "bookworm";

pub(crate) struct Container {
    nspawn: Process,
    /// Its systemd, as we see it.
    init: String,
    _groups: Groups,
    _root: Scratch,
}

/// Control groups below ours, so that two containers never share systemd-nspawn's fixed names.
struct Groups(Vec<PathBuf>);

impl Groups {
    fn new(name: &str) -> Self {
        let own = fs::read_to_string("/proc/self/cgroup").unwrap();
        let hierarchies = [("", "0::/"), ("unified", "0::/"), ("systemd", ":name=systemd:/")];
        let groups = hierarchies.into_iter().filter_map(|(mount, marker)| {
            let (_, path) = own.lines().find_map(|line| line.split_once(marker))?;
            let parent = Path::new("/sys/fs/cgroup").join(mount).join(path);
            parent.join("cgroup.procs").exists().then(|| parent.join(name))
        });
        Self(groups.inspect(|group| fs::create_dir(group).unwrap()).collect())
    }

    /// It runs its arguments in the groups.
    fn command(&self) -> Command {
        let join = |group: &PathBuf| format!("echo $$ >'{}/cgroup.procs'\n", group.display());
        let script: String = self.0.iter().map(join).collect();
        let mut command = Command::new("sh");
        command.args(["-ec", &format!("{script}exec \"$@\""), "sh"]);
        command
    }
}

impl Drop for Groups {
    fn drop(&mut self) {
        for group in &self.0 {
            drop(Command::new("find").arg(group).args(["-type", "d", "-delete"]).status());
        }
    }
}

/// From the mirror that this machine's apt uses, if it is a Debian.
fn base_system() -> PathBuf {
    let (root, partial) = (cache(RELEASE), cache(&format!("{RELEASE}.partial")));
    if !root.exists() {
        let mut apt = Command::new("apt-get");
        apt.args(["indextargets", "--format", "$(REPO_URI)", &format!("Codename: {RELEASE}")]);
        let mirrors = succeed(apt.arg("Origin: Debian"));
        let mut debootstrap = Command::new("unshare");
        // In a namespace of its own, it can leave nothing mounted.
        debootstrap.args(["--mount", "debootstrap", "--variant=minbase"]);
        debootstrap.args(["--include=systemd,systemd-sysv,dbus", RELEASE]).arg(&partial);
        drop(fs::remove_dir_all(&partial));
        succeed(debootstrap.args(mirrors.lines().find(|mirror| mirror.starts_with("http"))));
        fs::rename(partial, &root).unwrap();
    }
    root
}

impl Container {
    /// The files of `shared` are in its `/srv`.
    pub(crate) fn boot(shared: &Path) -> Self {
        let scratch = Scratch::new();
        let root = scratch.path("root");
        succeed(Command::new("cp").arg("-a").arg(base_system()).arg(&root));
        let flags = "--boot --quiet --register=no --keep-unit --private-network --console=pipe \
                     --link-journal=no --resolv-conf=off --kill-signal=SIGRTMIN+4 \
                     --capability=CAP_BPF,CAP_PERFMON,CAP_CHECKPOINT_RESTORE \
                     --system-call-filter=bpf --bind-ro=/sys/kernel/btf";
        let name = format!("contractmon-test-{}", std::process::id());
        let groups = Groups::new(&name);
        let mut command = groups.command();
        command.arg("systemd-nspawn").args(flags.split_whitespace()).arg("--directory").arg(root);
        command.arg(format!("--machine={name}"));
        let mut nspawn =
            Process::start(command.arg(format!("--bind-ro={}:/srv", shared.display())));

        let children = format!("/proc/{0}/task/{0}/children", nspawn.pid());
        let find_init = || {
            let is_init = |pid: &&str| {
                fs::read_to_string(format!("/proc/{pid}/comm"))
                    .is_ok_and(|name| name == "systemd\n")
            };
            Some(fs::read_to_string(&children).ok()?.split_whitespace().find(is_init)?.to_owned())
        };
        wait_until("systemd starts", || {
            assert!(nspawn.is_running());
            find_init().is_some()
        });
        let container =
            Self { nspawn, init: find_init().unwrap(), _groups: groups, _root: scratch };
        wait_until("it has booted", || {
            container.try_run("systemctl is-active multi-user.target").status == 0
        });
        container
    }

    pub(crate) fn try_run(&self, script: &str) -> Outcome {
        let mut command = Command::new("nsenter");
        command.args(["--all", "--target", &self.init, "/bin/bash", "-ec", script]);
        Outcome::of(command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"))
    }

    /// Its standard output, trimmed.
    #[track_caller]
    pub(crate) fn run(&self, script: &str) -> String {
        let outcome = self.try_run(script);
        assert_eq!(outcome.status, 0, "{script}: {outcome:#?}");
        outcome.stdout.trim().to_owned()
    }

    /// Empty while the daemon is down.
    pub(crate) fn get(&self, path: &str) -> String {
        let request = format!(r"printf 'GET {path} HTTP/1.0\r\n\r\n' >&3");
        self.try_run(&format!("exec 3<>/dev/tcp/127.0.0.1/9878; {request}; cat <&3")).stdout
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.try_run("journalctl --no-pager --lines=60").stdout);
        }
        // This shuts the system down; killing systemd-nspawn would leave it running.
        if self.nspawn.is_running() {
            self.nspawn.signal(Signal::TERM);
            wait_until("it has shut down", || !self.nspawn.is_running());
        }
    }
}
