//! Debian's servers under load, watched with every pack that fits. Each listens only on loopback or
//! on a socket in a file, and answers from its own data.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::UdpSocket,
    os::unix::net::UnixStream,
    path::Path,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Result, ensure};
use serde_json::Value;

use super::{
    alternating::{Server, compare, on_first_core},
    heading,
    tools::{Running, Tools},
};
use crate::shell;

type Start = fn(&Path) -> Result<Server>;

const SERVERS: [(&str, Start); 4] =
    [("haproxy", haproxy), ("MariaDB", mariadb), ("unbound", unbound), ("GStreamer", gstreamer)];
/// A clause is cold if watching it throughout would take less than this share of running time.
const COLD: f64 = 0.01;

pub(super) fn run(tools: &Tools, seconds: f64) -> Result<()> {
    shell::install(&[
        "haproxy",
        "mariadb-server",
        "unbound",
        "gstreamer1.0-tools",
        "gstreamer1.0-plugins-base",
    ])?;
    heading(
        "With every pack that fits",
        &[
            "Program",
            "Requests/s",
            "Lost",
            "Exported",
            "Cold clauses",
            "Their least coverage",
            "Hot clauses",
        ],
    );
    for (name, start) in SERVERS {
        let copy = |side: &str| {
            let directory = tools.scratch(&format!("{name}-{side}"));
            // It is there only after an earlier run.
            let _ = fs::remove_dir_all(&directory);
            fs::create_dir(&directory)?;
            start(&directory)
        };
        let attach = |pid: u32| {
            let mut attach = Command::new(&tools.contractmon);
            attach.args(["attach", "--format=json", "--pid", &pid.to_string()]);
            Running::until(&mut attach, "attached")
        };
        let compared = compare([copy("first")?, copy("second")?], seconds, attach)?;
        let (cold, hot) = coverages(&compared.summaries[1]);
        println!(
            "| {name} | {:.0} | {:.2}% | {:.2}% | {} | {:.1}% | {hot} |",
            compared.requests_per_second,
            compared.lost * 100.0,
            compared.exported * 100.0,
            cold.len(),
            cold.iter().copied().fold(f64::NAN, f64::min) * 100.0,
        );
    }
    Ok(())
}

/// The coverage of each cold clause, and the number of hot ones.
fn coverages(summary: &Value) -> (Vec<f64>, usize) {
    let clauses = summary["spending"].as_object().into_iter().flat_map(|all| all.values());
    let shares =
        |clause: &Value| ["coverage", "cost"].map(|key| clause[key].as_f64().unwrap_or(0.0));
    let (cold, hot): (Vec<_>, Vec<_>) =
        clauses.map(shares).partition(|&[coverage, cost]| cost <= COLD * coverage);
    (cold.into_iter().map(|[coverage, _]| coverage).collect(), hot.len())
}

fn connect(socket: &Path) -> Result<UnixStream> {
    for _ in 0..100 {
        if let Ok(connection) = UnixStream::connect(socket) {
            return Ok(connection);
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(UnixStream::connect(socket)?)
}

/// Each answer has the time in it, by `strftime`.
fn haproxy(directory: &Path) -> Result<Server> {
    let (config, socket) = (directory.join("haproxy.cfg"), directory.join("socket"));
    let text = format!(
        "global\n nbthread 2\n maxconn 16\nfrontend web\n mode http\n timeout client 1h\n bind {}\n \
         http-request return content-type text/plain lf-string \"%[date,ltime(%F_%T)] end\\n\"\n",
        socket.display()
    );
    fs::write(&config, text)?;
    let running = Running::start(on_first_core("haproxy").args(["-db", "-f"]).arg(config))?;
    let mut connection = BufReader::new(connect(&socket)?);
    let request = move |_| {
        let mut reply = String::new();
        connection.get_mut().write_all(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
        while !reply.ends_with(" end\n") {
            ensure!(connection.read_line(&mut reply)? > 0, "haproxy hung up");
        }
        Ok(())
    };
    Ok(Server { running, request: Box::new(request) })
}

/// A request updates a row of an InnoDB table and reads it back, through MariaDB's own client.
fn mariadb(directory: &Path) -> Result<Server> {
    let socket = directory.join("socket");
    let [data, at_socket] = [("datadir", directory.join("data")), ("socket", socket.clone())]
        .map(|(name, path)| format!("--{name}={}", path.display()));
    let options = ["--no-defaults", "--user=root", &data];
    shell::run(Command::new("mariadb-install-db").args(options).stdout(Stdio::null()))?;
    let running = Running::start(on_first_core("mariadbd").args(options).args([
        "--skip-networking",
        "--innodb-flush-log-at-trx-commit=0",
        &at_socket,
    ]))?;
    connect(&socket)?;
    let mut client = Running::start(on_first_core("mariadb").args([
        "--no-defaults",
        "-nN",
        &at_socket,
        "test",
    ]))?;
    client.ask(
        "CREATE TABLE t (k INT PRIMARY KEY, v INT) SELECT seq k, 0 v FROM seq_0_to_999; SELECT 1;",
    )?;
    let request = move |number: usize| {
        let key = number % 1000;
        let query =
            format!("UPDATE t SET v = v + 1 WHERE k = {key}; SELECT v FROM t WHERE k = {key};");
        let answer = client.ask(&query)?;
        ensure!(answer.parse::<u32>().is_ok(), "MariaDB answered {answer:?}");
        Ok(())
    };
    Ok(Server { running, request: Box::new(request) })
}

/// The root zone is its own, so it asks no other server.
fn unbound(directory: &Path) -> Result<Server> {
    const QUERY: &[u8] = b"\0\x01\x01\0\0\x01\0\0\0\0\0\0\x04shop\x04test\0\0\x01\0\x01";
    let address = UdpSocket::bind("127.0.0.1:0")?.local_addr()?;
    let config = directory.join("unbound.conf");
    let text = format!(
        "server:\n interface: 127.0.0.1\n port: {}\n num-threads: 2\n do-ip6: no\n do-tcp: no\n \
         username: \"\"\n chroot: \"\"\n pidfile: \"\"\n use-syslog: no\n module-config: iterator\n \
         local-zone: . static\n local-data: \"shop.test. A 127.0.0.1\"\n",
        address.port()
    );
    fs::write(&config, text)?;
    let running = Running::until(
        on_first_core("unbound").args(["-d", "-c"]).arg(config),
        "start of service",
    )?;
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.connect(address)?;
    socket.set_read_timeout(Some(Duration::from_secs(10)))?;
    let request = move |_| {
        socket.send(QUERY)?;
        ensure!(socket.recv(&mut [0; 512])? > QUERY.len(), "unbound gave no address");
        Ok(())
    };
    Ok(Server { running, request: Box::new(request) })
}

/// A request is a block of sound, which three threads convert, make quieter and convert back.
fn gstreamer(_: &Path) -> Result<Server> {
    const PIPELINE: &str = "-q fdsrc blocksize=4096 ! rawaudioparse pcm-format=s16le ! queue ! \
        audioconvert ! audio/x-raw,format=F32LE ! volume volume=0.5 ! queue ! audioconvert ! \
        audio/x-raw,format=S16LE ! fdsink sync=false";
    let mut running = Running::start(on_first_core("gst-launch-1.0").args(PIPELINE.split(' ')))?;
    let (mut input, mut output) = running.pipes()?;
    let mut request = move |_| {
        let mut block = [1; 4096];
        input.write_all(&block)?;
        Ok(output.read_exact(&mut block)?)
    };
    // Its plugins are loaded by the time that it answers.
    request(0)?;
    Ok(Server { running, request: Box::new(request) })
}
