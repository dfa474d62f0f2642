//! Selecting processes by cgroup and container, and telling a service manager of it.

use std::{
    fs,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use crate::{
    harness::{Daemon, install, shop_source, start, tell, watch},
    support::{Process, Scratch, contractmon, wait_until},
};

/// A control group of the test's own, below the one that it runs in. It has no controllers.
struct Tree {
    directory: PathBuf,
    /// As `/proc/PID/cgroup` spells it.
    path: String,
}

impl Tree {
    fn new(name: &str) -> Self {
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some("cgroup2"));
        let mount = mount.expect("cgroup v2 is mounted").split(' ').nth(1).unwrap();
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap();
        let path =
            format!("{}/contractmon-{name}-{}", own.trim_end_matches('/'), std::process::id());
        Self { directory: format!("{mount}{path}").into(), path }
    }

    fn start(&self, group: &str, program: &Path) -> Process {
        let (directory, process) = (self.directory.join(group), start(program));
        fs::create_dir_all(&directory).unwrap();
        fs::write(directory.join("cgroup.procs"), process.pid().to_string()).unwrap();
        process
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        fn remove(directory: &Path) {
            let entries = directory.read_dir().into_iter().flatten().flatten();
            entries.filter(|entry| entry.path().is_dir()).for_each(|entry| remove(&entry.path()));
            let _ = fs::remove_dir(directory);
        }
        remove(&self.directory);
    }
}

#[test]
fn a_cgroup_is_selected_with_what_is_below_it_and_not_its_namesake() {
    let (scratch, tree) = (Scratch::new(), Tree::new("path"));
    let program = install(&shop_source(), &scratch, "shop");
    let mut shops = ["shop", "shop/a/b", "shopping"].map(|group| tree.start(group, &program));
    let daemon = Daemon::start(&scratch, &watch("shop", "cgroup", format!("{}/shop/", tree.path)));
    shops[..2].iter().for_each(|shop| daemon.await_attached("shop", shop));
    shops.iter_mut().for_each(|shop| tell(shop, "sell pears"));
    daemon.await_observed("shop", 2);
    assert_eq!(daemon.watch("shop")["processes"].as_array().unwrap().len(), 2);
}

#[test]
fn a_container_is_selected_by_a_prefix_only_if_no_other_has_it() {
    let (scratch, tree) = (Scratch::new(), Tree::new("container"));
    let program = install(&shop_source(), &scratch, "shop");
    let shared = format!("c0ffee{:010x}", std::process::id());
    let [first, second] = ["a", "b"].map(|digit| shared.clone() + &digit.repeat(48));
    let groups = [
        format!("libpod-{first}.scope/container"),
        format!("docker/{second}"),
        format!("libpod-conmon-{first}.scope"),
    ];
    let mut shops = groups.map(|group| tree.start(&group, &program));
    let tables = [
        watch("both", "container", &shared),
        watch("prefix", "container", &first[..20]),
        watch("whole", "container", format!("docker://{second}")),
    ];
    let daemon = Daemon::start(&scratch, &tables.concat());
    for (name, shop) in ["prefix", "whole"].into_iter().zip(&mut shops) {
        daemon.await_attached(name, shop);
        tell(shop, "sell pears");
        daemon.await_observed(name, 1);
        assert_eq!(daemon.watch(name)["processes"].as_array().unwrap().len(), 1);
    }
    wait_until("it says why", || {
        daemon.watch("both")["reason"].to_string().contains("2 containers")
    });
}

#[test]
fn an_abstract_notify_socket_is_told_of_the_start_and_the_stop() {
    let name = format!("contractmon-test-{}", std::process::id());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(240))).unwrap();
    let (scratch, mut command) = (Scratch::new(), contractmon());
    command.env("NOTIFY_SOCKET", format!("@{name}")).env_remove("WATCHDOG_USEC");
    Daemon::start_by(command, &scratch, "").stop();
    for expected in ["READY=1\nSTATUS=no watch", "STOPPING=1\n"] {
        let mut message = [0; 1024];
        socket.recv(&mut message).unwrap();
        assert!(message.starts_with(expected.as_bytes()), "{}", String::from_utf8_lossy(&message));
    }
}
