//! What watching a JVM costs: one call in a loop, and Tomcat beside a copy that is never attached to.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use super::{
    alternating::{Server, load},
    heading, median,
    tools::{Running, Tools},
};
use crate::java::{self, JDK};

const MAPS: &str = "contract fill: null = java.util.concurrent.ConcurrentMap.get(M, K)
    java.util.concurrent.ConcurrentMap.put(M, K) <- java.util.concurrent.ConcurrentMap.put(M, K);
    contract any: java.util.concurrent.ConcurrentMap.get(M, K) <- java.util.concurrent.ConcurrentMap.clear(M);";
const PACK: &str = "include \"java\";";
/// So many calls fit in the ring, so that each is recorded.
const BURST: &str = "50000";
/// Within this of its earlier speed, the JVM has recompiled what it needs.
const SETTLED: f64 = 1.1;

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    let classes = java::compile()?;
    calls(tools, &classes)?;
    tomcat(tools, &classes, seconds)
}

fn start(classes: &str, arguments: &[&str]) -> Result<Running> {
    Running::start(
        Command::new(format!("{JDK}/bin/java"))
            .args(["-Xmx512m", "-XX:-UseDynamicNumberOfCompilerThreads", "-cp", classes])
            .args(arguments),
    )
}

fn calls(tools: &Tools, classes: &str) -> Result<()> {
    let mut copies = [start(classes, &["bench.Loop"])?, start(classes, &["bench.Loop"])?];
    copies.iter_mut().try_for_each(|copy| copy.line_with("ready").map(drop))?;
    let monitor = tools.attach(copies[0].pid(), MAPS, "off")?;
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..150 {
        for (copy, times) in copies.iter_mut().zip(&mut times) {
            times.push(copy.ask(BURST)?.parse()?);
            std::thread::sleep(Duration::from_millis(25));
        }
    }
    let summary = monitor.stop()?;
    ensure!(
        summary["lost"] == 0 && summary["contracts"][1]["targets"] == 150 * 50_000,
        "calls were missed: {summary}"
    );
    let [watched, plain] = times.map(|mut own| median(own.split_off(50)));
    heading("A call of ConcurrentHashMap.get in a loop", &["Unwatched", "Watched", "Added"]);
    println!("| {plain:.1} ns | {watched:.1} ns | {:.1} ns |", watched - plain);
    Ok(())
}

fn web(tools: &Tools, classes: &str, name: &str) -> Result<Server> {
    let folder = tools.scratch(name);
    std::fs::create_dir_all(&folder)?;
    let log = format!("-Xlog:safepoint:file={}::filecount=0", folder.join("pauses").display());
    let mut running = start(classes, &[&log, "bench.Web", &folder.to_string_lossy()])?;
    let address = running.line_with("port ")?.replace("port ", "127.0.0.1:");
    let mut connection: Option<BufReader<TcpStream>> = None;
    let request = move |number: usize| {
        let stream = match &mut connection {
            Some(stream) => stream,
            None => connection.insert(BufReader::new(TcpStream::connect(&address)?)),
        };
        let query = if number.is_multiple_of(10) { "?session=1" } else { "" };
        stream
            .get_mut()
            .write_all(format!("GET /page{query} HTTP/1.1\r\nHost: shop\r\n\r\n").as_bytes())?;
        let (mut length, mut is_last) = (0, false);
        for line in stream.by_ref().lines() {
            match line?.as_str() {
                "" => break,
                "Connection: close" => is_last = true,
                line => {
                    length = line.strip_prefix("Content-Length: ").map_or(Ok(length), str::parse)?
                }
            }
        }
        ensure!(length > 0, "Tomcat gave no page");
        stream.read_exact(&mut vec![0; length])?;
        connection.take_if(|_| is_last);
        Ok(())
    };
    Ok(Server { running, request: Box::new(request) })
}

/// The server shares a core with the client, and its compilers have the other, as on a host with CPU to spare.
fn pin(server: &Running) -> Result<()> {
    server.pin(0)?;
    for thread in std::fs::read_dir(format!("/proc/{}/task", server.pid()))? {
        let thread = thread?;
        if std::fs::read_to_string(thread.path().join("comm"))?.contains("CompilerThre") {
            crate::shell::output(
                Command::new("taskset").args(["-pc", "1"]).arg(thread.file_name()),
            )?;
        }
    }
    Ok(())
}

/// The mean seconds for a request to each, and the number of requests to each.
fn measure(servers: &mut [Server; 2], seconds: f64) -> Result<([f64; 2], f64)> {
    // On a thread of its own, so that the monitor does not inherit its core.
    let times = std::thread::scope(|scope| scope.spawn(|| load(servers, seconds)).join())
        .ok()
        .context("a thread panicked")??;
    let count = times[0].len() as f64;
    Ok((times.map(|own| own.iter().sum::<f64>() / count), count))
}

/// How much longer the first takes than the second.
fn ratio(servers: &mut [Server; 2], seconds: f64) -> Result<f64> {
    measure(servers, seconds).map(|([first, second], _)| first / second)
}

/// The seconds until the first is as fast as it was, for three seconds in a row.
fn settle(servers: &mut [Server; 2], before: f64) -> Result<u32> {
    let (mut seconds, mut calm) = (0, 0);
    while calm < 3 && seconds < 90 {
        calm = if ratio(servers, 1.0)? / before < SETTLED { calm + 1 } else { 0 };
        seconds += 1;
    }
    Ok(seconds - calm)
}

fn longest_pause_ms(tools: &Tools) -> Result<f64> {
    let log = std::fs::read_to_string(tools.scratch("watched").join("pauses"))?;
    let total = |line: &str| line.rsplit_once("Total: ")?.1.split(' ').next()?.parse::<f64>().ok();
    Ok(log
        .lines()
        .filter(|line| line.contains("RedefineClasses"))
        .filter_map(total)
        .fold(0.0, f64::max)
        / 1e6)
}

fn tomcat(tools: &Tools, classes: &str, seconds: f64) -> Result<()> {
    let mut servers = [web(tools, classes, "watched")?, web(tools, classes, "plain")?];
    ratio(&mut servers, seconds)?;
    servers.iter().try_for_each(|server| pin(&server.running))?;
    ratio(&mut servers, seconds / 3.0)?;
    // No two JVMs compile alike, so each later figure is relative to this.
    let before = ratio(&mut servers, seconds / 2.0)?;
    let pid = servers[0].running.pid();

    let mut monitor = Running::start(&mut tools.attach_command(pid, PACK, &[])?)?;
    monitor.pin(1)?;
    let start = Instant::now();
    let (recompiling, first_report) = std::thread::scope(|scope| {
        let first_report = scope
            .spawn(|| monitor.line_with("violation of java_map_vanished").map(|_| start.elapsed()));
        (settle(&mut servers, before), first_report.join())
    });
    let (recompiling, first_report) =
        (recompiling?, first_report.ok().context("a thread panicked")??);
    ratio(&mut servers, seconds / 2.0)?;
    let lost = 1.0 - before / ratio(&mut servers, seconds)?;
    let (pause, summary) = (longest_pause_ms(tools)?, monitor.stop()?);
    heading(
        "Tomcat with the java pack, at the default budget",
        &[
            "Lost",
            "Exported",
            "Bug reported after",
            "Longest pause",
            "Recompiling",
            "Coverage of its clause",
        ],
    );
    let percent = |value: &serde_json::Value| 100.0 * value.as_f64().unwrap_or(f64::NAN);
    println!(
        "| {:.1}% | {:.1}% | {:.1} s | {pause:.0} ms | {recompiling} s | {:.0}% |",
        100.0 * lost,
        percent(&summary["overhead"]),
        first_report.as_secs_f64(),
        percent(&summary["spending"]["java_map_vanished"]["coverage"]),
    );

    let monitor = tools.attach(pid, MAPS, "off")?;
    monitor.pin(1)?;
    let (_, warming) = measure(&mut servers, seconds)?;
    let ([watched, plain], requests) = measure(&mut servers, seconds / 2.0)?;
    let calls = monitor.stop()?["events"].as_f64().unwrap_or(f64::NAN) / 2.0 / (warming + requests);

    let monitor = tools.attach(pid, MAPS, "off")?;
    ratio(&mut servers, 5.0)?;
    drop(monitor);
    let recovery = settle(&mut servers, before)?;
    heading(
        "Tomcat with its concurrent maps, and no budget",
        &["Calls a request", "Added to each", "Back to speed after kill -9"],
    );
    println!("| {calls:.1} | {:.0} ns | {recovery} s |", (watched - plain * before) / calls * 1e9);
    Ok(())
}
