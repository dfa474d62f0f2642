//! Debian's memcached, under a contract that was written for it.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    time::Duration,
};

use anyhow::{Result, ensure};

use super::{
    alternating::{Comparison, Server, compare, on_first_core},
    heading,
    tools::{Running, Tools},
};
use crate::shell;

const KEYS: usize = 32;

/// A request stores 4 keys and fetches them all.
fn start(tools: &Tools, name: &str) -> Result<Server> {
    let socket = tools.scratch(name);
    let running = Running::start(
        on_first_core("memcached").args(["-u", "root", "-t", "2", "-s"]).arg(&socket),
    )?;
    std::thread::sleep(Duration::from_millis(500));
    let mut connection = BufReader::new(UnixStream::connect(socket)?);
    let fetch: String = (0..KEYS).map(|key| format!(" key{key}")).collect();
    let store = |key: usize| format!("set key{} 0 0 8 noreply\r\nthevalue\r\n", key % KEYS);
    let texts: Vec<String> = (0..KEYS)
        .map(|first| (first..first + 4).map(store).collect::<String>() + &format!("get{fetch}\r\n"))
        .collect();
    let request = move |number: usize| {
        let mut reply = String::new();
        connection.get_mut().write_all(texts[number / 5 % KEYS].as_bytes())?;
        while !reply.ends_with("END\r\n") {
            ensure!(connection.read_line(&mut reply)? > 0, "memcached hung up");
        }
        Ok(())
    };
    Ok(Server { running, request: Box::new(request) })
}

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    let contract =
        std::fs::read_to_string(shell::root().join("tests/programs/memcached.contract"))?;
    let servers = [start(tools, "first.socket")?, start(tools, "second.socket")?];
    heading(
        "memcached",
        &["Requests/s", "Lost", "Exported", "Exported / lost", "p99 watched / not"],
    );
    let Comparison { requests_per_second, lost, exported, p99, summaries } =
        compare(servers, seconds, |pid| tools.attach(pid, &contract, "2%"))?;
    for summary in summaries {
        ensure!(summary["findings"] == 0 && summary["contracts"][0]["targets"] != 0, "{summary}");
    }
    println!(
        "| {requests_per_second:.0} | {:.2}% | {:.2}% | {:.2} | {:.0} / {:.0} µs |",
        lost * 100.0,
        exported * 100.0,
        exported / lost,
        p99[0] * 1e6,
        p99[1] * 1e6,
    );
    Ok(())
}
