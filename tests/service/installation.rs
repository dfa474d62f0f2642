//! The two ways to install: the Debian package, under a real systemd, and `cargo install`.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
    sync::{Mutex, OnceLock},
};

use crate::{
    container::Container,
    harness::{
        Daemon, cache, install, repository, sample, shop_contract, shop_source, succeed, tell,
        watch,
    },
    support::{Outcome, Scratch, wait_until},
};

/// Both builds put their binary in the same place.
static RELEASE_DIRECTORY: Mutex<()> = Mutex::new(());

/// As the checkout's owner, so that root leaves nothing in the way of their builds.
fn as_owner(program: &str) -> Command {
    let owner = repository("Cargo.toml").metadata().unwrap();
    let mut command = Command::new(program);
    command.uid(owner.uid()).gid(owner.gid());
    command
}

/// Built once, so that no test reads it while another writes it.
fn package() -> &'static Path {
    static PACKAGE: OnceLock<PathBuf> = OnceLock::new();
    PACKAGE.get_or_init(build_package)
}

fn build_package() -> PathBuf {
    let _guard = RELEASE_DIRECTORY.lock();
    let mut cargo = as_owner(env!("CARGO"));
    cargo.current_dir(repository("")).args(["xtask", "package"]);
    if let Some(binary) = std::env::var_os("CONTRACTMON_TEST_BINARY") {
        cargo.arg("--binary").arg(binary);
    }
    succeed(&mut cargo).trim().into()
}

const SHOP_UNIT: &str = "[Service]\nExecStart=/srv/shop pears\nDynamicUser=yes\n";
const FIXED_UNIT: &str = "[Service]\nExecStart=/srv/fixed pears\nUser=nobody\n";
const DROP_IN: &str = r#"
[recorder]
directory = "/var/lib/contractmon/traces"

[[watch]]
name = "shop"
unit = "shop"
contracts = ["/srv/shop.contract"]

[[watch]]
name = "fixed"
exe = "/srv/fixed"
contracts = ["/srv/shop.contract"]
"#;

#[test]
#[ignore = "slow: it makes a release build"]
fn the_package_runs_under_systemd() {
    let shared = Scratch::new();
    fs::set_permissions(shared.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(package(), shared.path("contractmon.deb")).unwrap();
    fs::copy(shop_contract(), shared.path("shop.contract")).unwrap();
    install(&shop_source(), &shared, "shop");
    install(&shop_source().flags("-DFIXED"), &shared, "fixed");
    shared.write("shop.service", SHOP_UNIT);
    shared.write("fixed.service", FIXED_UNIT);
    shared.write("shop.toml", DROP_IN);

    let host = Container::boot(&shared.path(""));
    host.run("dpkg --install /srv/contractmon.deb");
    let show = |property: &str| host.run(&format!("systemctl show contractmon -P {property}"));
    assert_eq!([show("ActiveState"), show("UnitFileState")], ["active", "enabled"]);
    assert!(show("StatusText").starts_with("no watch is configured"));
    check_files(&host);
    check_confinement(&host, &show("MainPID"));

    let count = |words: &[&str]| sample(&host.get("/metrics"), words).unwrap_or(0.0);
    let observed = || count(&["violations_total", "\"shop\"", "observed"]);
    let await_more = || {
        let before = observed();
        wait_until("more violations are counted", || observed() > before);
    };
    let await_attached = || {
        let pid = host.run("systemctl show shop -P MainPID");
        let member = format!(r#"{{"pid":{pid},"state":"watching""#);
        wait_until("the shop is attached", || host.get("/api/watches").contains(&member));
    };
    host.run("cp /srv/*.service /etc/systemd/system/; systemctl start shop fixed");
    host.run("cp /srv/shop.toml /etc/contractmon/contractmon.d/; systemctl reload contractmon");
    await_more();
    wait_until("the twin has run", || count(&["instances_total", "fixed", "spoiler"]) > 3.0);
    assert!(!host.get("/api/violations").contains(r#""watch":"fixed""#));
    let replay = "contractmon replay -c /srv/shop.contract /var/lib/contractmon/traces/*.jsonl";
    wait_until("a trace replays", || host.try_run(replay).status == 1);
    wait_until("the finding is in the journal", || {
        host.run("journalctl -u contractmon -o cat").contains(r#"{"type":"violation""#)
    });

    let (daemon, before) = (show("MainPID"), observed());
    host.run("systemctl restart shop");
    await_attached();
    assert!(observed() >= before);
    await_more();

    let bad = "/etc/contractmon/contractmon.d/bad.toml";
    assert_ne!(host.try_run(&format!("echo x >{bad}; systemctl reload contractmon")).status, 0);
    await_more();
    host.run(&format!("rm {bad}; systemctl reload contractmon"));
    let fed = show("WatchdogTimestampMonotonic");
    wait_until("the watchdog is fed", || show("WatchdogTimestampMonotonic") != fed);
    assert_eq!(show("MainPID"), daemon);

    let targets = || host.run("systemctl show shop fixed -P MainPID -P ActiveState");
    let unharmed = targets();
    host.run(&format!("kill -KILL {daemon}"));
    wait_until("it is restarted", || show("NRestarts") == "1" && show("ActiveState") == "active");
    await_more();

    host.run("mkdir /etc/systemd/system/contractmon.service.d");
    host.run("cp /usr/share/contractmon/old-kernel.conf /etc/systemd/system/contractmon.service.d");
    host.run("dpkg --install /srv/contractmon.deb");
    assert!(show("AmbientCapabilities").contains("cap_sys_admin"));
    await_more();
    host.run("dpkg --purge contractmon; test ! -e /var/lib/contractmon");
    assert_eq!((show("ActiveState").as_str(), targets()), ("inactive", unharmed));
}

fn check_files(host: &Container) {
    for pack in repository("contracts").read_dir().unwrap() {
        let name = pack.unwrap().file_name();
        host.run(&format!("test -s /usr/share/contractmon/contracts/{}", name.display()));
    }
    host.run(
        "cd /usr/share
         for file in contractmon/{grafana/contractmon.json,prometheus/contractmon.rules.yml} \
             doc/contractmon/{copyright,operating.md} man/man1/contractmon.1.gz \
             zsh/vendor-completions/_contractmon fish/vendor_completions.d/contractmon.fish
         do test -s $file; done
         zgrep -q SIGHUP man/man1/contractmon-serve.1.gz
         . bash-completion/completions/contractmon; complete -p contractmon",
    );
    assert_eq!(host.run("dpkg --verify contractmon"), "");
    let run = "contractmon run -c /srv/shop.contract -- /srv/shop <<<'sell pears'";
    host.try_run(run).assert_says(66, &["violation of checkout"]);
}

fn check_confinement(host: &Container, pid: &str) {
    const SYS_ADMIN: u64 = 1 << 21;
    host.run("systemd-analyze verify --man=no contractmon.service");
    let rating = host.run("systemd-analyze security --threshold=30 contractmon.service");
    println!("{}", rating.lines().last().unwrap());
    assert_eq!(host.run(&format!("stat -c %U /proc/{pid}")), "contractmon");
    let bound = host.run(&format!("grep CapBnd /proc/{pid}/status | cut -f2"));
    assert_eq!(u64::from_str_radix(&bound, 16).unwrap() & SYS_ADMIN, 0);
}

#[test]
#[ignore = "slow: it makes a release build"]
fn the_package_passes_lintian() {
    let mut lintian = Command::new("lintian");
    lintian.args(["--no-cfg", "--fail-on=error,warning"]).arg(package());
    Outcome::of(&mut lintian).assert_says(0, &[]);
}

#[test]
fn the_maintainer_scripts_pass_shellcheck() {
    let scripts = ["postinst", "prerm", "postrm"];
    succeed(Command::new("shellcheck").current_dir(repository("packaging/debian")).args(scripts));
}

#[test]
#[ignore = "slow: it makes a release build"]
fn cargo_installs_it_from_a_git_url() {
    let (scratch, owner) = (Scratch::new(), repository("Cargo.toml").metadata().unwrap());
    std::os::unix::fs::chown(scratch.path(""), Some(owner.uid()), Some(owner.gid())).unwrap();
    // The working tree as a repository, so that what is not committed yet is tested too.
    let commit = r#"git init -q --bare "$0" && export GIT_DIR="$0" GIT_WORK_TREE=. &&
                    git add -A && git -c user.name=test -c user.email= commit -qm snapshot"#;
    let origin = scratch.path("contractmon.git");
    succeed(as_owner("sh").current_dir(repository("")).args(["-c", commit]).arg(&origin));

    let mut cargo = as_owner(env!("CARGO"));
    cargo.current_dir(scratch.path("")).args(["install", "--locked", "contract-user"]);
    cargo.arg(format!("--git=file://{}", origin.display())).arg("--root").arg(scratch.path("home"));
    let guard = RELEASE_DIRECTORY.lock();
    succeed(cargo.arg("--target-dir").arg(cache("").parent().unwrap()));
    drop(guard);
    fs::remove_dir_all(origin).unwrap();

    let installed = || {
        let mut command = Command::new(scratch.path("home/bin/contractmon"));
        command.current_dir("/");
        command
    };
    let program = install(&shop_source(), &scratch, "shop");
    let daemon = Daemon::start_by(installed(), &scratch, &watch("shop", "exe", &program));
    tell(&mut daemon.launch("shop", &program), "sell pears");
    daemon.await_observed("shop", 1);
    assert!(daemon.get("/findings.js").contains("timeline"));
    let trace = scratch.write("empty.jsonl", r#"{"format":"contractmon-trace","version":1}"#);
    Outcome::of(installed().args(["replay", "-c", "sqlite3"]).arg(trace)).assert_says(0, &[]);
}
