//! Programs from Debian, with contracts over the library calls that they really make.

use std::{
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::Command,
};

use rustix::process::Signal;

use crate::{
    support::{Outcome, Process, Scratch, wait_until},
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
