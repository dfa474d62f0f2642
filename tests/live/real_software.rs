//! Programs from Debian, with contracts over the library calls that they really make.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::Command,
};

use rustix::process::Signal;

use crate::{
    runtimes::WITHHELD,
    support::{Outcome, Process, Scratch, contractmon, wait_until},
    watching::Case,
};

/// Four clients, each storing and fetching its own keys over many connections. Returns the replies.
fn load(socket: &Path) -> Vec<String> {
    let client = |client: usize| {
        let mut replies = String::new();
        for connection in 0..10 {
            let mut stream = BufReader::new(UnixStream::connect(socket).unwrap());
            for key in (0..20).map(|request| format!("k{client}-{connection}-{request}")) {
                write!(stream.get_mut(), "set {key} 0 0 {}\r\n{key}\r\nget {key}\r\n", key.len())
                    .unwrap();
                (0..4).for_each(|_| _ = stream.read_line(&mut replies).unwrap());
            }
        }
        replies
    };
    std::thread::scope(|scope| {
        [0, 1, 2, 3]
            .map(|index| scope.spawn(move || client(index)))
            .map(|client| client.join().unwrap())
    })
    .into()
}

#[test]
fn memcached_under_load() {
    let scratch = Scratch::new();
    let socket = scratch.path("socket");
    let mut server = Process::start(
        Command::new("memcached").args(["-u", "root", "-t", "4", "-s"]).arg(&socket),
    );
    wait_until("memcached listens", || UnixStream::connect(&socket).is_ok());
    let unwatched = load(&socket);
    assert!(unwatched.iter().all(|replies| replies.matches("VALUE").count() == 200));

    let monitor = Case::new("memcached.c").attach_to(server.pid());
    monitor.wait_for("attached");
    assert_eq!(load(&socket), unwatched);
    monitor.signal(Signal::INT);
    let outcome = monitor.finish();
    outcome.assert_clean();
    assert_eq!(outcome.summary()["lost"], 0);
    // Each worker may still be inside its last reply.
    assert!(outcome.summary()["contracts"][0]["targets"].as_u64() >= Some(800 - 4), "{outcome:#?}");
    assert!(server.is_running());
}

#[test]
fn pbzip2_compresses_to_the_same_bytes() {
    let scratch = Scratch::new();
    let mut random = fastrand::Rng::with_seed(5);
    let text: String = (0..1_200_000).map(|_| random.alphanumeric()).collect();
    let [plain, watched] = ["plain", "watched"].map(|name| scratch.write(name, &text));
    let arguments = ["-p4", "-b1"];
    assert_eq!(Outcome::of(Command::new("pbzip2").args(arguments).arg(&plain)).status, 0);
    let outcome = Outcome::of(
        Case::new("pbzip2.cpp").monitor("run").args(["--", "pbzip2"]).args(arguments).arg(&watched),
    );
    outcome.assert_clean();
    assert_eq!(outcome.summary()["contracts"][0]["targets"], 12);
    let [plain, watched] =
        [plain, watched].map(|path| std::fs::read(path.with_extension("bz2")).unwrap());
    assert!(plain == watched && !plain.is_empty());
}

/// Prediction is on, and the libc pack finds nothing.
#[track_caller]
fn assert_predicts(outcome: &Outcome) {
    assert!(outcome.status == 0 && !outcome.stderr.contains("only observed"), "{outcome:#?}");
    assert!(outcome.summary()["events"] != 0, "{outcome:#?}");
}

#[test]
#[ignore = "slow: it plans probes for hundreds of libraries"]
fn ffmpeg_and_vips_keep_prediction_beside_their_rust_and_openmp_libraries() {
    let scratch = Scratch::new();
    let [picture, copy] = ["a.png", "b.png"].map(|name| scratch.path(name).display().to_string());
    let ffmpeg = ["ffmpeg", "-nostdin", "-f", "lavfi", "-i", "testsrc", "-frames:v", "1", &picture];
    for command in [&ffmpeg[..], &["vips", "gaussblur", &picture, &copy, "2"]] {
        let mut run = contractmon();
        // Away from its plug-ins vips loads none, and each would be planned for anew.
        run.env("VIPSHOME", scratch.path("")).args(["run", "--format=json", "-c", "libc", "--"]);
        let outcome = Outcome::of(run.args(command));
        assert_predicts(&outcome);
        outcome.assert_says(0, &[WITHHELD, "librsvg", "libgomp"]);
        // Their own worker threads stay out of those libraries.
        assert!(!outcome.stderr.contains("nothing was predicted between"), "{outcome:#?}");
    }
    assert!(Path::new(&copy).exists());
}

#[test]
fn varnish_keeps_prediction_with_its_compiled_regular_expressions() {
    let scratch = Scratch::new();
    let rules = scratch.write(
        "rules.vcl",
        r#"vcl 4.1; backend default none;
           sub vcl_recv { if (req.url ~ "^/a+b") { return (synth(200)); } }"#,
    );
    let socket = scratch.path("socket");
    let mut command = Command::new("varnishd");
    command.args(["-F", "-j", "none", "-T", "none", "-s", "malloc,8m", "-p", "thread_pool_min=5"]);
    command.arg("-a").arg(&socket).arg("-n").arg(scratch.path("work")).arg("-f").arg(rules);
    let server = Process::start(&mut command);
    server.wait_for("Child starts");
    let fetch = || {
        let mut stream = BufReader::new(UnixStream::connect(&socket).unwrap());
        write!(stream.get_mut(), "GET /aab HTTP/1.0\r\n\r\n").unwrap();
        let mut status = String::new();
        stream.read_line(&mut status).unwrap();
        assert!(status.contains("200"), "{status}");
    };
    wait_until("Varnish listens", || UnixStream::connect(&socket).is_ok());
    fetch();

    let worker = server.children()[0].to_string();
    let attach = ["attach", "--format=json", "--budget=off", "-c", "libc", "--pid", &worker];
    let monitor = Process::start(contractmon().args(attach));
    monitor.wait_for("attached");
    fetch();
    monitor.signal(Signal::INT);
    assert_predicts(&monitor.finish());
    server.signal(Signal::TERM);
    server.finish();
}
