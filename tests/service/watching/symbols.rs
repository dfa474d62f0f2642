//! The daemon gets symbols from debuginfod, and watches on while it waits for them.

#[path = "../../support/debuginfod.rs"]
mod debuginfod;

use self::debuginfod::{Mock, Reply, copy_with, use_server};
use crate::{
    harness::{Daemon, install, shop_source, start, tell, watch},
    support::{Scratch, contractmon, wait_until},
};

fn start_daemon(scratch: &Scratch, mock: &Mock, tables: &str) -> Daemon {
    let mut command = contractmon();
    use_server(&mut command, &mock.url, &scratch.path("cache"));
    Daemon::start_by(command, scratch, tables)
}

#[test]
fn a_server_that_hangs_holds_up_only_the_watch_that_needs_it() {
    let (scratch, mock, built) = (Scratch::new(), Mock::start(Reply::Hang), shop_source().build());
    let stripped = copy_with("--strip-all", &built, &scratch, "stripped");
    let whole = install(&shop_source(), &scratch, "whole");
    let tables = watch("stripped", "exe", &stripped) + &watch("whole", "exe", &whole);
    let daemon = start_daemon(&scratch, &mock, &tables);
    let mut waiting = [start(&stripped), start(&stripped)];
    wait_until("it asks", || !mock.requests().is_empty());

    tell(&mut daemon.launch("whole", &whole), "sell pears");
    daemon.await_observed("whole", 1);
    assert_eq!(daemon.watch("whole")["lost"], 0);
    assert!(daemon.watch("stripped")["reason"].to_string().contains("build id"));

    mock.reply_with(Reply::File(built));
    for shop in &mut waiting {
        daemon.await_attached("stripped", shop);
        tell(shop, "sell pears");
    }
    daemon.await_observed("stripped", 2);
    assert_eq!(mock.requests().len(), 1);
}

#[test]
fn a_finding_is_listed_at_once_and_named_when_its_symbols_come() {
    let (scratch, mock) = (Scratch::new(), Mock::start(Reply::Hang));
    let built = shop_source().flags("-rdynamic").build();
    let program = copy_with("--strip-all", &built, &scratch, "shop");
    let daemon = start_daemon(&scratch, &mock, &watch("shop", "exe", &program));
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "sell pears");
    let line = || daemon.await_findings(1)[0]["spoiler"]["calls"][0]["location"]["line"].clone();
    assert!(line().is_null());
    mock.reply_with(Reply::File(built));
    let expected = shop_source().line_with("// spoiler");
    wait_until("it has its line", || line() == expected);
}

#[test]
fn the_daemon_stops_while_a_server_hangs() {
    let (scratch, mock) = (Scratch::new(), Mock::start(Reply::Hang));
    let program = copy_with("--strip-all", &shop_source().build(), &scratch, "shop");
    let mut command = contractmon();
    use_server(&mut command, &mock.url, &scratch.path("cache"));
    command.env("DEBUGINFOD_TIMEOUT", "3600").env("DEBUGINFOD_MAXTIME", "3600");
    let daemon = Daemon::start_by(command, &scratch, &watch("shop", "exe", &program));
    let _shop = start(&program);
    wait_until("it asks", || !mock.requests().is_empty());
    let fetchers = daemon.process.children();
    daemon.stop();
    assert!(matches!(fetchers[..], [pid] if !std::fs::exists(format!("/proc/{pid}")).unwrap()));
}
