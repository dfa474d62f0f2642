//! Figures for the docs. They print and do not judge:
//! `cargo xtask test --suite service --full time_to_attach --nocapture`.

use std::time::{Duration, Instant};

use crate::{
    harness::{Daemon, install, shop_source, start, watch, watch_for},
    support::{Process, Program, Scratch, fixture, wait_until},
};

#[test]
#[ignore = "slow: a benchmark"]
fn time_to_attach() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let table = watch("shop", "exe", &program).replace("\"off\"", "\"2%\"");
    let daemon = Daemon::start(&scratch, &table);
    let mut times: Vec<Duration> = (0..10)
        .map(|round| {
            // Starts fall at every point between two looks for processes.
            std::thread::sleep(Duration::from_millis(1000 + 25 * round));
            let (began, shop) = (Instant::now(), start(&program));
            daemon.process.wait_for(&format!("attached to shop ({})", shop.pid()));
            began.elapsed()
        })
        .collect();
    times.sort();
    println!("one process: median {:.0?}, worst {:.0?}", times[5], times[9]);

    let began = Instant::now();
    let shops: Vec<Process> = (0..100).map(|_| start(&program)).collect();
    wait_until("all are attached", || daemon.watched_pids("shop").len() == shops.len());
    println!("100 processes started at once: {:.1?}", began.elapsed());

    let read = |name| std::fs::read_to_string(format!("/proc/{}/{name}", daemon.process.pid()));
    let cpu_nanoseconds = || read("schedstat").unwrap().split(' ').next().unwrap().parse::<f64>();
    let before = cpu_nanoseconds().unwrap();
    std::thread::sleep(Duration::from_secs(5));
    println!("holding them idle: {:.1}% of a core", (cpu_nanoseconds().unwrap() - before) / 5e7);
    println!("{}", read("status").unwrap().lines().find(|l| l.starts_with("VmRSS")).unwrap());
}

#[test]
#[ignore = "slow: a benchmark"]
fn time_to_attach_to_a_large_program() {
    let scratch = Scratch::new();
    let busy = install(&Program::new("programs/busy.c"), &scratch, "busy");
    // Over 100 MB, which clang brings along.
    let linked = shop_source().flags("-Wl,--no-as-needed -l:libLLVM-14.so.1");
    let large = install(&linked, &scratch, "large");
    let tables = watch_for(fixture("programs/account.contract"), &busy)
        + &format!("[[watch]]\nname = \"large\"\nexe = {large:?}\ncontracts = [\"auto\"]\n");
    let daemon = Daemon::start(&scratch, &tables);
    let mut busy = daemon.launch("shop", &busy);
    busy.send("hot calls\n");
    let counts =
        || ["events_total", "events_lost_total"].map(|name| daemon.metric(name, "shop", ""));
    wait_until("the other watch is busy", || counts()[0] > Some(0.0));
    let (began, before) = (Instant::now(), counts());
    let _large = daemon.launch("large", &large);
    let [seen, lost] = [0, 1].map(|at| counts()[at].unwrap() - before[at].unwrap());
    println!("{:.1?}, in which another watch had {seen} events and lost {lost}", began.elapsed());
}
