//! The page, what is kept from it, and clients that misbehave.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    time::Duration,
};

use crate::{
    harness::{ANY_PORT, Daemon, cache, install, shop_source, succeed, tell, watch, watch_for},
    support::{Scratch, wait_until},
};

/// Returns the page's document once its script has run, and leaves a picture of it in the cache.
fn render(daemon: &Daemon, picture: &str) -> String {
    let profile = Scratch::new();
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
                 --disable-background-networking --disable-component-update --hide-scrollbars \
                 --virtual-time-budget=1500 --window-size=1100,1240 --dump-dom";
    let mut chromium = Command::new("chromium");
    chromium.args(flags.split_whitespace());
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path("").display()));
    chromium.arg(format!("--screenshot={}", cache(picture).display()));
    succeed(chromium.arg(format!("http://{}/", daemon.address)))
}

/// `docs/page.png` is a copy of this test's picture.
#[test]
fn the_page_shows_watches_and_a_timeline_with_source_lines() {
    let scratch = Scratch::new();
    let own = format!("-{}", std::process::id());
    let [shop, outlet] = ["shop", "outlet"].map(|name| format!("{name}{own}"));
    let source = shop_source();
    let tables = [
        watch("shop", "comm", &shop).replace("\"off\"", "\"2%\"") + "show_strings = true\n",
        watch("outlet", "comm", &outlet).replace("\"off\"", "\"2%\""),
        watch("mail", "comm", format!("mail{own}")).replace("\"off\"", "\"1%\""),
    ];
    let daemon = Daemon::start(&scratch, &tables.concat());
    let mut outlet = daemon.launch("outlet", &install(&source, &scratch, &outlet));
    let mut shop = daemon.launch("shop", &install(&source, &scratch, &shop));
    // On a slow machine, a budget may have the probes off for a moment.
    wait_until("both are caught", || {
        tell(&mut shop, "sell pears");
        tell(&mut outlet, "lucky plums");
        daemon.list("violations").len() == 2
    });

    let page = render(&daemon, "page.png");
    let line = |mark| format!("shop.c:{}<", source.line_with(mark));
    let in_order = [
        "3 watches, 2 findings",
        ">watching<",
        ">violated<",
        "Coverage",
        "Overhead",
        "budget 2%",
        ">inconclusive<",
        "no process matches",
        ">observed<",
        "target: thread",
        "spoiler: thread",
        "\"pears\") = 1",
        &line("// first"),
        &line("// spoiler"),
        &line("// last"),
        "Fix: ",
        ">predicted<",
        "\"hash:",
        &line("// last"),
        &line("// spoiler"),
    ];
    in_order.into_iter().fold(page.as_str(), |rest, words| {
        rest.split_once(words).unwrap_or_else(|| panic!("no {words:?} in its place: {page}")).1
    });
    assert!(!page.contains("plums") && !page.contains("NaN") && !page.contains("undefined"));
}

#[test]
fn a_finding_of_one_thread_is_drawn_hashed_and_recorded_too() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let clause = "fn stock_remove(ptr, str); guarded removal: stock_remove(S, Item) by S + 64;";
    let table = watch_for(scratch.write("own.contract", clause), &program);
    let daemon = Daemon::start(&scratch, &format!("[recorder]\ndirectory = 'traces'\n{table}"));
    tell(&mut daemon.launch("shop", &program), "sell pears");
    wait_until("it is recorded", || {
        assert!(!daemon.log().contains("no trace"));
        daemon.await_findings(1)[0]["trace"].is_string()
    });
    let page = render(&daemon, "guarded.png");
    let line = format!("shop.c:{}<", shop_source().line_with("// spoiler"));
    for words in ["The thread did not hold", &line, "\"hash:", ".trace.jsonl"] {
        assert!(page.contains(words), "no {words:?} in {page}");
    }
    assert!(!page.contains("pears") && !page.contains("spoiler"), "{page}");
}

#[test]
fn text_from_the_target_stays_text() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let daemon = Daemon::start(&scratch, &(watch("shop", "exe", &program) + "show_strings = true"));
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "name <i>x</i>\x1b[2J");
    tell(&mut shop, "sell <img src=x onerror=a()>\u{202e}");
    daemon.await_findings(1);
    let page = render(&daemon, "markup.png");
    assert!(page.contains(r"&lt;img src=x onerror=a()&gt;\u{202e}"), "{page}");
    assert!(page.contains(r"&lt;i&gt;x&lt;/i&gt;\u{1b}[2J"), "{page}");
    assert!(!page.contains("<img") && !page.contains("<i>"), "{page}");
    assert!(!daemon.stop().stderr.contains(['\x1b', '\u{202e}']));
}

#[test]
fn strings_are_hashed_unless_the_watch_opts_in() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let table = watch("shop", "exe", &program);
    let daemon = Daemon::start(&scratch, &table);
    tell(&mut daemon.launch("shop", &program), "sell card-4111");
    let finding = daemon.await_findings(1).remove(0);
    let hash = finding["values"]["Item"].as_str().unwrap();
    assert!(hash.starts_with("hash:"));
    assert_eq!(finding["spoiler"]["calls"][0]["args"][1], hash);
    daemon.process.wait_for(hash);
    let is_shown = || {
        let paths = ["/api/violations", "/api/watches", "/metrics"];
        paths.iter().any(|path| daemon.get(path).contains("card-4111"))
    };
    assert!(!is_shown());
    assert!(daemon.reload(&format!("{ANY_PORT}{table}show_strings = true")) && is_shown());
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")) && !is_shown());
    assert!(!daemon.stop().stderr.contains("card-4111"));
}

#[test]
fn only_reading_is_allowed_and_only_by_a_local_name() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch, "");
    for (request, host, status) in [
        ("GET /", "localhost:9878", "200"),
        ("HEAD /api/watches", "[::1]:9878", "200"),
        ("GET /metrics", "shop.example", "200"),
        ("GET /api/violations", "shop.example", "403"),
        ("POST /api/watches", "localhost", "405"),
        ("DELETE /api/violations", "localhost", "405"),
        ("GET /absent", "localhost", "404"),
    ] {
        let (mut client, mut response) =
            (TcpStream::connect(&daemon.address).unwrap(), String::new());
        client.write_all(format!("{request} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes()).unwrap();
        client.read_to_string(&mut response).unwrap();
        assert_eq!(response.split(' ').nth(1), Some(status), "{request}");
    }
}

#[test]
fn slow_and_numerous_clients_stall_nothing_and_are_not_kept() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let daemon = Daemon::start(&scratch, &watch("shop", "exe", &program));
    let mut shop = daemon.launch("shop", &program);
    let own = format!("/proc/{}", daemon.process.pid());
    let descriptors = || fs::read_dir(format!("{own}/fd")).unwrap().count();
    let memory_kib = || -> usize {
        let status = fs::read_to_string(format!("{own}/status")).unwrap();
        status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    };
    let before = (descriptors(), memory_kib());
    let unfinished = format!("GET / HTTP/1.1\r\nPadding: {}", "x".repeat(30_000));
    let mut clients = std::collections::VecDeque::new();
    for _ in 0..1500 {
        let mut client = TcpStream::connect(&daemon.address).unwrap();
        client.write_all(unfinished.as_bytes()).unwrap();
        clients.push_back(client);
        // This process has a limit on descriptors too.
        clients.drain(..clients.len().saturating_sub(300));
    }
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 1);
    assert!(descriptors() < before.0 + 80, "{} descriptors", descriptors());
    assert!(memory_kib() < before.1 + 8 * 1024, "from {} to {} KiB", before.1, memory_kib());

    let mut last = clients.pop_back().unwrap();
    last.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    assert_eq!(last.read(&mut [0]).unwrap(), 0, "an idle client is hung up on");
    wait_until("every client is gone", || descriptors() <= before.0 + 2);
}
