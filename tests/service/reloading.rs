//! SIGHUP.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    process::Command,
};

use crate::{
    harness::{
        ANY_PORT, Daemon, install, sample, shop_contract, shop_source, tell, watch, watch_for,
    },
    support::{Process, Program, Scratch, wait_until},
};

#[test]
fn a_bad_file_leaves_the_old_configuration_in_force() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let table = watch("shop", "exe", &program);
    let daemon = Daemon::start(&scratch, &table);
    let mut shop = daemon.launch("shop", &program);
    let is_in_force = || sample(&daemon.get("/metrics"), &["config_last_reload_successful"]);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let bad = [
        format!("{ANY_PORT}{table}bugdet = \"1%\""),
        format!("{ANY_PORT}{}", table.replace("shop.contract", "gone.contract")),
        format!("listen = \"{}\"", taken.local_addr().unwrap()),
    ];
    for (count, text) in (1..).zip(bad) {
        assert!(!daemon.reload(&text));
        assert_eq!(is_in_force(), Some(0.0));
        tell(&mut shop, "sell pears");
        daemon.await_observed("shop", count);
    }
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")));
    assert_eq!(is_in_force(), Some(1.0));
    let outcome = daemon.stop();
    outcome.assert_says(0, &["did you mean `budget`?", "gone.contract", "cannot listen on"]);
    assert_eq!(outcome.stderr.matches("attached to").count(), 1, "an unchanged watch stays put");
}

#[test]
fn a_reload_adds_changes_and_removes_watches() {
    let scratch = Scratch::new();
    let [first, second] = ["shop", "second"].map(|name| install(&shop_source(), &scratch, name));
    let text = fs::read_to_string(shop_contract()).unwrap();
    let contract = scratch.write("own.contract", &text);
    let table = watch_for(contract, &first);
    let daemon = Daemon::start(&scratch, &table);
    let mut shop = daemon.launch("shop", &first);
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 1);

    let drop_in = scratch.write("contractmon.d/second.toml", watch("second", "exe", &second));
    assert!(daemon.reload(&format!("{ANY_PORT}{}", table.replace("\"off\"", "\"50%\""))));
    daemon.await_attached("shop", &shop);
    assert_eq!(daemon.watch("shop")["budget"], "50%");
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 2);
    let mut other = daemon.launch("second", &second);
    tell(&mut other, "sell pears");
    daemon.await_observed("second", 1);

    fs::remove_file(drop_in).unwrap();
    scratch.write("own.contract", text.replace("checkout", "renamed"));
    assert!(daemon.reload(&format!("{ANY_PORT}{}", table.replace("\"off\"", "\"50%\""))));
    let metrics = daemon.get("/metrics");
    assert!(!metrics.contains("\"second\"") && !metrics.contains("checkout"), "{metrics}");
    daemon.await_attached("shop", &shop);
    tell(&mut shop, "sell pears");
    assert_eq!(daemon.await_findings(1)[0]["contract"], "renamed");
    tell(&mut other, "sell pears");
}

#[test]
fn a_reload_moves_the_server() {
    let scratch = Scratch::new();
    let mut daemon = Daemon::start(&scratch, "");
    assert!(daemon.reload("listen = \"127.0.0.2:0\""));
    assert!(TcpStream::connect(&daemon.address).is_err());
    daemon.address = format!("127.0.0.2{}", daemon.process.wait_for("listening on 127.0.0.2"));
    assert_eq!(daemon.get("/healthz"), "ok\n");
}

#[test]
fn a_reload_that_would_break_a_working_watch_keeps_the_old_one() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let text = fs::read_to_string(shop_contract()).unwrap();
    let table = watch_for(scratch.write("own.contract", &text), &program);
    let daemon = Daemon::start(&scratch, &table);
    assert_eq!(daemon.watch("shop")["contracts"][0]["verdict"], "inconclusive");
    let mut shop = daemon.launch("shop", &program);
    assert_eq!(daemon.metric("verdict", "shop", "not_run"), Some(1.0));

    scratch.write("own.contract", text.replace("stock_take", "stock_tkae"));
    assert!(!daemon.reload(&format!("{ANY_PORT}{table}")));
    assert_eq!(sample(&daemon.get("/metrics"), &["config_last_reload_successful"]), Some(0.0));
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 1);
    assert_eq!(daemon.metric("verdict", "shop", "violated"), Some(1.0));
    daemon.stop().assert_says(0, &["did you mean `stock_take`"]);
}

#[test]
fn a_reload_turns_following_on() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let script = format!("{}; true", program.display());
    let mut shell = Process::start(Command::new("sh").args(["-c", &script]));
    tell(&mut shell, "calls 1");
    let table = watch("shop", "pid", shell.pid());
    let daemon = Daemon::start(&scratch, &format!("{table}follow = false"));
    wait_until("it fails", || daemon.watch("shop")["state"] == "failed");
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")));
    let children: Vec<u64> = shell.children().into_iter().map(u64::from).collect();
    wait_until("it is followed", || daemon.watched_pids("shop") == children);
    tell(&mut shell, "sell pears");
    daemon.await_observed("shop", 1);
}

#[test]
fn a_reload_takes_up_a_change_to_a_file_of_suppressions() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let suppress = |within: &str| {
        scratch.write("known.contract", format!("suppress checkout {within} because \"known\";"))
    };
    suppress("in \"*\"");
    let table = watch("shop", "exe", &program).replace("\"]", "\", \"known.contract\"]");
    let daemon = Daemon::start(&scratch, &table);
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "sell pears");
    wait_until("it is counted", || daemon.metric("suppressed_total", "shop", "") > Some(0.0));
    assert!(daemon.list("violations").is_empty());

    suppress("");
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")));
    daemon.process.wait_for("no probes, as every clause is suppressed");
    daemon.await_attached("shop", &shop);

    suppress("in \"elsewhere\"");
    let attachments = || daemon.log().matches(" probes, observed").count();
    let before = attachments();
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")));
    wait_until("the probes are back", || attachments() > before);
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 1);
    daemon.stop();
}

#[test]
fn starting_and_reloading_warn_and_go_on() {
    let scratch = Scratch::new();
    let program = install(&Program::new("programs/constants.c"), &scratch, "shop");
    let contract = scratch.write("own.contract", "contract c: Missing = find(T) then add(T);");
    let table = watch_for(&contract, &program);
    let daemon = Daemon::start(&scratch, &table);
    assert!(daemon.log().contains("`then` is read as a call"), "{}", daemon.log());

    scratch.write("own.contract", "#include \"libc\"\ncontract c: Missing = find(T) add(T);");
    let refused = scratch.write("big.contract", "serial s: writes f(A, 1, 1, 1, 1, 1, 1, 1, 1);");
    let other = format!("[[watch]]\nname = 'big'\nexe = '/no/such'\ncontracts = [{refused:?}]");
    assert!(daemon.reload(&format!("{ANY_PORT}{table}{other}")));
    let shop = Process::start(Command::new(&program).arg("waiting"));
    wait_until("the value is given", || daemon.log().contains("const Missing = -2;"));
    assert_eq!(shop.finish().status, 0);
    daemon
        .stop()
        .assert_says(0, &["own.contract:1", "`big` cannot work", "/no/such does not exist"]);
}
