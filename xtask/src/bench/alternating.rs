//! Two copies of a server, one of them watched, and a client that alternates between them.

use std::{process::Command, time::Instant};

use anyhow::Result;
use serde_json::Value;

use super::{budget::loss, tools::Running};
use crate::shell;

/// Requests in a row to one copy.
const TURN: usize = 20;

pub(super) struct Server {
    pub(super) running: Running,
    /// Makes the request with this number, and waits for the answer.
    pub(super) request: Box<dyn FnMut(usize) -> Result<()> + Send>,
}

pub(super) struct Comparison {
    pub(super) requests_per_second: f64,
    /// The share of throughput that watching cost, and the monitor's own estimate of it.
    pub(super) lost: f64,
    pub(super) exported: f64,
    /// In seconds: watched, and not.
    pub(super) p99: [f64; 2],
    /// One for each copy's turn to be watched.
    pub(super) summaries: Vec<Value>,
}

/// The client shares one core with the servers. Left to the scheduler, a server on the other core
/// answers at half the speed, which drowns what is measured.
pub(super) fn on_first_core(program: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", "0", program]);
    command
}

/// Each server's latencies, in ascending order.
pub(super) fn load(servers: &mut [Server; 2], seconds: f64) -> Result<[Vec<f64>; 2]> {
    let thread = std::fs::read_link("/proc/thread-self")?;
    shell::output(Command::new("taskset").args(["-pc", "0"]).args(thread.file_name()))?;
    let (start, mut latencies) = (Instant::now(), [Vec::new(), Vec::new()]);
    while start.elapsed().as_secs_f64() < seconds {
        for (server, latencies) in servers.iter_mut().zip(&mut latencies) {
            for _ in 0..TURN {
                let asked = Instant::now();
                (server.request)(latencies.len())?;
                latencies.push(asked.elapsed().as_secs_f64());
            }
        }
    }
    latencies.iter_mut().for_each(|latencies| latencies.sort_by(f64::total_cmp));
    Ok(latencies)
}

/// Each server is the watched one for half the time, which cancels any difference between them.
pub(super) fn compare(
    mut servers: [Server; 2],
    seconds: f64,
    attach: impl Fn(u32) -> Result<Running>,
) -> Result<Comparison> {
    let (mut totals, mut p99, mut requests) = ([0.0; 2], [0.0; 2], 0);
    let mut summaries = Vec::new();
    for _ in 0..2 {
        let monitor = attach(servers[0].running.pid())?;
        // On a thread of its own, so that later programs do not inherit its core.
        let latencies =
            std::thread::scope(|scope| scope.spawn(|| load(&mut servers, seconds / 2.0)).join())
                .map_err(|_| anyhow::anyhow!("a thread panicked"))??;
        for (side, latencies) in latencies.iter().enumerate() {
            totals[side] += latencies.iter().sum::<f64>();
            p99[side] += latencies[latencies.len() * 99 / 100] / 2.0;
            requests += latencies.len();
        }
        summaries.push(monitor.stop()?);
        servers.reverse();
    }
    let exported = summaries.iter().map(|own| own["overhead"].as_f64().unwrap_or(f64::NAN) / 2.0);
    Ok(Comparison {
        requests_per_second: requests as f64 / seconds,
        lost: loss(totals[0], totals[1], 1.0),
        exported: exported.sum(),
        p99,
        summaries,
    })
}
