//! Finding processes, keeping them, and logging what they do wrong.

mod symbols;

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    process::Command,
    time::{Duration, Instant, SystemTime},
};

use crate::{
    harness::{Daemon, install, shop_source, start, succeed, tell, watch, watch_for},
    support::{Process, Program, Scratch, wait_until},
};

#[test]
fn each_selector_finds_its_own_process_and_the_fixed_twin_stays_silent() {
    let scratch = Scratch::new();
    let comm = format!("{}-is-a-name-too-long-to-keep", std::process::id());
    let names = ["exe", &comm, "pidfile", "pid", "bystander"];
    let mut shops = names.map(|name| start(&install(&shop_source(), &scratch, name)));
    let mut fixed = start(&install(&shop_source().flags("-DFIXED"), &scratch, "fixed"));
    symlink(scratch.path("exe"), scratch.path("link")).unwrap();
    scratch.write("shop.pid", format!("{}\n", shops[2].pid()));
    let tables = [
        watch("exe", "exe", scratch.path("link")),
        watch("comm", "comm", &comm),
        watch("pidfile", "pidfile", "shop.pid"),
        watch("pid", "pid", shops[3].pid()),
        watch("fixed", "exe", scratch.path("fixed")),
    ];
    let daemon = Daemon::start(&scratch, &tables.concat());
    for (name, shop) in ["exe", "comm", "pidfile", "pid"].into_iter().zip(&mut shops) {
        assert_eq!(daemon.metric("violations_total", name, "observed"), Some(0.0));
        daemon.await_attached(name, shop);
        tell(shop, "sell pears");
        daemon.await_observed(name, 1);
        assert_eq!(daemon.watched_pids(name), [u64::from(shop.pid())]);
    }
    daemon.await_attached("fixed", &fixed);
    tell(&mut fixed, "sell pears");
    tell(&mut fixed, "lucky pears");
    wait_until("both are seen", || {
        daemon.metric("instances_total", "fixed", "spoiler") == Some(2.0)
    });
    assert_eq!(daemon.watch("fixed")["findings"], 0);

    let logged = daemon.stop().findings();
    let watches: Vec<_> = logged.iter().map(|line| line["watch"].as_str().unwrap()).collect();
    assert_eq!(watches, ["exe", "comm", "pidfile", "pid"]);
    assert_eq!(
        logged[0]["spoiler"]["calls"][0]["location"]["line"],
        shop_source().line_with("// spoiler")
    );
    for mut shop in shops {
        tell(&mut shop, "sell pears");
        assert_eq!(shop.finish().status, 0);
    }
}

#[test]
fn counters_go_on_across_restarts_and_upgrades_of_the_target() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch, &watch("shop", "exe", scratch.path("shop")));
    assert_eq!(daemon.watch("shop")["state"], "waiting");
    for round in 1..=3 {
        let mut shop = daemon.launch("shop", &install(&shop_source(), &scratch, "shop"));
        fs::remove_file(scratch.path("shop")).unwrap();
        tell(&mut shop, "sell pears");
        daemon.await_observed("shop", round);
        assert_eq!(shop.finish().status, 0);
        wait_until("it is missed", || daemon.watch("shop")["state"] == "waiting");
        assert_eq!(daemon.metric("probes_attached", "shop", ""), Some(0.0));
    }
    assert_eq!(daemon.await_findings(1)[0]["count"], 3);
    assert_eq!(daemon.stop().findings().len(), 1);
}

#[test]
fn a_process_moves_to_another_watch_when_it_execs() {
    let scratch = Scratch::new();
    let [first, second] = ["first", "second"].map(|name| install(&shop_source(), &scratch, name));
    let tables = watch("second", "exe", &second) + &watch("first", "exe", &first);
    let daemon = Daemon::start(&scratch, &tables);
    let mut shop = daemon.launch("first", &first);
    shop.send(format!("exec {}\n", second.display()));
    daemon.await_attached("second", &shop);
    tell(&mut shop, "sell pears");
    daemon.await_observed("second", 1);
    assert!(daemon.watched_pids("first").is_empty());
    daemon.await_observed("first", 0);
}

#[test]
fn a_pidfile_that_is_older_than_its_process_selects_nothing() {
    let scratch = Scratch::new();
    let shop = start(&install(&shop_source(), &scratch, "shop"));
    let pidfile = File::open(scratch.write("shop.pid", shop.pid().to_string())).unwrap();
    pidfile.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
    let daemon = Daemon::start(&scratch, &watch("shop", "pidfile", "shop.pid"));
    wait_until("it says why", || daemon.watch("shop")["reason"].to_string().contains("is stale"));
    assert!(daemon.watched_pids("shop").is_empty());
    pidfile.set_modified(SystemTime::now()).unwrap();
    daemon.await_attached("shop", &shop);
}

#[test]
fn one_daemon_holds_a_hundred_processes_beside_a_failing_watch() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    succeed(Command::new("cp").arg("/bin/cat").arg(scratch.path("cat")));
    let tables = watch("wrong", "exe", scratch.path("cat")) + &watch("shop", "exe", &program);
    let daemon = Daemon::start(&scratch, &tables);
    let mut wrong = start(&scratch.path("cat"));
    let mut shops: Vec<Process> = (0..100).map(|_| start(&program)).collect();
    wait_until("all are attached", || daemon.watched_pids("shop").len() == 100);
    shops.iter_mut().for_each(|shop| tell(shop, "sell pears"));
    daemon.await_observed("shop", 100);

    let failing = daemon.watch("wrong");
    assert_eq!(failing["state"], "failed");
    assert!(failing["reason"].as_str().unwrap().contains("stock_has"), "{failing:#}");
    tell(&mut wrong, "unharmed");
    assert_eq!(daemon.stop().stderr.matches("is not watched").count(), 1);
}

#[test]
fn a_burst_of_findings_is_logged_slowly_and_in_full() {
    const CLAUSES: usize = 16;
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    // A spoiler of its own, which never runs, keeps each clause from folding into the others.
    let clause = |n| {
        format!("contract c{n}: stock_has(S) stock_take(S) <- stock_remove(S) | stock_has({n});\n")
    };
    let contract = scratch.write("many.contract", (0..CLAUSES).map(clause).collect::<String>());
    let daemon = Daemon::start(&scratch, &watch_for(contract, &program));
    let mut shop = daemon.launch("shop", &program);
    let start = Instant::now();
    tell(&mut shop, "sell pears");
    tell(&mut shop, "sell pears");
    wait_until("all are logged", || {
        let lines = daemon.log().matches("\"type\":\"violation\"").count();
        assert!(lines as u64 <= 10 + start.elapsed().as_secs(), "{lines} lines came too soon");
        lines == CLAUSES
    });
    assert_eq!(daemon.stop().findings().len(), CLAUSES);
}

/// As in `docs/operating.md`, but for a handshake in place of its pause.
#[test]
fn the_first_alert_of_the_manual_comes() {
    for (flags, count) in [("-lsqlite3", 1), ("-lsqlite3 -DFIXED", 0)] {
        let scratch = Scratch::new();
        let program = install(&Program::new("programs/sqlite.c").flags(flags), &scratch, "demo");
        let table = watch_for("sqlite3", &program).replace("budget = \"off\"", "");
        let daemon = Daemon::start(&scratch, &table);
        let demo = Process::start(Command::new(program).env("WAIT", "1"));
        demo.wait_for("ready");
        daemon.await_attached("shop", &demo);
        demo.finish();
        wait_until("its exit is seen", || daemon.watch("shop")["processes"][0].is_null());
        assert_ne!(daemon.watch("shop")["contracts"][0]["targets"], 0);
        assert_eq!(daemon.stop().verdicts(), vec!["sqlite3_rowid observed"; count]);
    }
}

#[test]
fn an_automatic_watch_exports_the_clauses_that_fit_and_no_others() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let daemon = Daemon::start(&scratch, &watch_for("auto", &program));
    let _shop = daemon.launch("shop", &program);
    let verdict = |clause: &str| {
        daemon.metric(
            "verdict",
            "shop",
            &format!("{clause}\",process=\"shop\",verdict=\"not_run\""),
        )
    };
    wait_until("the C library's clauses are exported", || verdict("libc_strtok") == Some(1.0));
    assert_eq!(verdict("sqlite3_rowid"), None);
    daemon.stop().assert_says(0, &["using the packs that fit: libc"]);
}
