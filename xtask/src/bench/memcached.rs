//! Two memcached servers, one of them watched, and a client that alternates between them.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

use super::{
    budget::loss,
    heading,
    tools::{Running, Tools},
};
use crate::shell;

const KEYS: usize = 32;

struct Server {
    running: Running,
    connection: BufReader<UnixStream>,
}

impl Server {
    fn start(tools: &Tools, name: &str) -> Result<Self> {
        let socket = tools.scratch(name);
        let running = Running::start(
            Command::new("taskset")
                .args(["-c", "0", "memcached", "-u", "root", "-t", "2", "-s"])
                .arg(&socket),
        )?;
        std::thread::sleep(Duration::from_millis(500));
        Ok(Self { running, connection: BufReader::new(UnixStream::connect(socket)?) })
    }

    fn serve(&mut self, request: &str) -> Result<f64> {
        let (start, mut reply) = (Instant::now(), String::new());
        self.connection.get_mut().write_all(request.as_bytes())?;
        while !reply.ends_with("END\r\n") {
            ensure!(self.connection.read_line(&mut reply)? > 0, "memcached hung up");
        }
        Ok(start.elapsed().as_secs_f64())
    }
}

/// The client shares one core with the servers. Left to the scheduler, a server on the other core
/// answers at half the speed, which drowns what is measured.
fn load_on_first_core(servers: &mut [Server; 2], seconds: f64) -> Result<[Vec<f64>; 2]> {
    let pinned = || {
        let thread = std::fs::read_link("/proc/thread-self")?;
        shell::output(Command::new("taskset").args(["-pc", "0"]).args(thread.file_name()))?;
        load(servers, seconds)
    };
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .map_err(|_| anyhow::anyhow!("a thread panicked"))?
}

/// Each server's latencies, in ascending order. A request stores 4 keys and fetches them all.
fn load(servers: &mut [Server; 2], seconds: f64) -> Result<[Vec<f64>; 2]> {
    let fetch: String = (0..KEYS).map(|key| format!(" key{key}")).collect();
    let (start, mut latencies) = (Instant::now(), [Vec::new(), Vec::new()]);
    while start.elapsed().as_secs_f64() < seconds {
        let stored = (0..4).map(|offset| (latencies[0].len() / 5 + offset) % KEYS);
        let request = stored
            .map(|key| format!("set key{key} 0 0 8 noreply\r\nthevalue\r\n"))
            .collect::<String>()
            + &format!("get{fetch}\r\n");
        for (server, latencies) in servers.iter_mut().zip(&mut latencies) {
            for _ in 0..20 {
                latencies.push(server.serve(&request)?);
            }
        }
    }
    latencies.iter_mut().for_each(|latencies| latencies.sort_by(f64::total_cmp));
    Ok(latencies)
}

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    let contract =
        std::fs::read_to_string(shell::root().join("tests/programs/memcached.contract"))?;
    let mut servers =
        [Server::start(tools, "first.socket")?, Server::start(tools, "second.socket")?];
    heading(
        "memcached",
        &["Requests/s", "Lost", "Exported", "Exported / lost", "p99 watched / not"],
    );
    // Each server is the watched one for half the time, which cancels any difference between them.
    let (mut totals, mut p99s, mut requests, mut exported) = ([0.0; 2], [0.0; 2], 0, 0.0);
    for _ in 0..2 {
        let monitor = tools.attach(servers[0].running.pid(), &contract, "2%")?;
        for (side, latencies) in load_on_first_core(&mut servers, seconds / 2.0)?.iter().enumerate()
        {
            totals[side] += latencies.iter().sum::<f64>();
            p99s[side] += latencies[latencies.len() * 99 / 100] * 1e6 / 2.0;
            requests += latencies.len();
        }
        let summary = monitor.stop()?;
        ensure!(summary["findings"] == 0 && summary["contracts"][0]["targets"] != 0, "{summary}");
        exported += summary["overhead"].as_f64().unwrap_or(f64::NAN) * 100.0 / 2.0;
        servers.reverse();
    }
    let (lost, rate) = (loss(totals[0], totals[1], 1.0) * 100.0, requests as f64 / seconds);
    println!(
        "| {rate:.0} | {lost:.2}% | {exported:.2}% | {:.2} | {:.0} / {:.0} µs |",
        exported / lost,
        p99s[0],
        p99s[1]
    );
    Ok(())
}
