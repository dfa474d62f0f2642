//! `serve --check`, and what it says of bad files.

use std::path::Path;

use crate::{
    harness::{Daemon, repository},
    support::{Outcome, Scratch, contractmon},
};

const SHOP: &str = "[[watch]]\nname = \"shop\"\nexe = \"/opt/shop\"\ncontracts = [\"sqlite3\"]\n";

fn check(path: &Path) -> Outcome {
    Outcome::of(contractmon().args(["serve", "--check", "--config"]).arg(path))
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let scratch = Scratch::new();
    let windows = format!("\u{feff}{}", SHOP.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [SHOP.into(), windows.into_bytes(), utf16] {
        check(&scratch.write("a.toml", bytes)).assert_says(0, &["is valid; 1 watch: shop\n"]);
    }
}

#[test]
fn each_mistake_is_named_with_its_place() {
    let scratch = Scratch::new();
    scratch.write("broken.contract", "contract a: f(;");
    let with = |line: &str| format!("{SHOP}{line}\n");
    let selecting = |line: &str| SHOP.replace("exe = \"/opt/shop\"", line);
    for (text, words) in [
        (with("budgte = \"1%\""), ["a.toml:5:1", "unknown key `budgte`", "mean `budget`?"]),
        ("lisen = \"\"".into(), ["a.toml:1:1", "unknown key `lisen`", "mean `listen`?"]),
        ("[recorder]\nzzz = 1".into(), ["a.toml:2:1", "unknown key", "directory, quota, events"]),
        (with("evidence = \"observd\""), ["a.toml:5:", "unknown value", "mean `observed`?"]),
        (with("budget = \"2\""), ["a.toml:5:10", "not a budget", "2%"]),
        (with("pid = 7"), ["a.toml:5:7", "two selectors", "give one of"]),
        (selecting(""), ["a.toml:2:8", "selects no process", "pidfile"]),
        (selecting("exe = \"shop\""), ["a.toml:3:7", "absolute path", "comm"]),
        (selecting("cgroup = \"shop\""), ["a.toml:3:10", "whole path", "/proc/PID/cgroup"]),
        (selecting("cgroup = \"/a/../b\""), ["a.toml:3:10", "whole path", "/proc/PID/cgroup"]),
        (selecting("cgroup = \"//\""), ["a.toml:3:10", "every process", "below it"]),
        (selecting("container = \"web\""), ["a.toml:3:13", "hexadecimal", "not its name"]),
        (selecting("container = \"\""), ["a.toml:3:13", "hexadecimal", "not its name"]),
        (with(SHOP), ["a.toml:6:8", "two watches are named `shop`", "a.toml:2"]),
        (with(&SHOP.replace("\"shop\"", "\"b\"")), ["a.toml:6:8", "selects exe", "one watch"]),
        (SHOP.replace("[[watch]]", "[watch]"), ["a.toml:1:", "a list", "[[watch]]"]),
        (SHOP.replace("sqlite3", "sqlit"), ["a.toml:4", "cannot read", "sqlite3"]),
        (SHOP.replace("sqlite3", "broken"), ["a.toml:4", "`shop`", "broken.contract:1"]),
        (SHOP.replace("\"sqlite3\"", ""), ["a.toml:4:13", "at least one", "pack"]),
        ("listen = \"9878\"".into(), ["a.toml:1:10", "not an address", "127.0.0.1:9878"]),
        ("listen = \u{201c}x".into(), ["a.toml:1:10", "listen", "quoted"]),
    ] {
        check(&scratch.write("a.toml", text)).assert_says(2, &words);
    }
    check(&scratch.path("none.toml")).assert_says(2, &["cannot read", "none.toml"]);
}

#[test]
fn drop_ins_are_read_in_order_with_paths_of_their_own() {
    let scratch = Scratch::new();
    let main = scratch.write("a.toml", SHOP);
    scratch.write("a.d/near.contract", "contract c: f g <- h;");
    scratch.write("a.d/2.toml", SHOP.replace("shop", "mail").replace("sqlite3", "near.contract"));
    scratch.write("a.d/1.toml", SHOP.replace("shop", "bank"));
    scratch.write("a.d/1.toml.dpkg-old", "not read");
    scratch.write("a.d/.#1.toml", "not read");
    check(&main).assert_says(0, &["3 watches: shop, bank, mail"]);
    scratch.write("a.d/3.toml", "wach = 1");
    check(&main).assert_says(2, &["a.d/3.toml:1:1", "`watch`"]);
}

#[test]
fn the_default_configuration_is_valid_and_so_are_its_examples() {
    let path = repository("packaging/contractmon.toml");
    check(&path).assert_says(0, &["no watch is configured"]);
    let text = std::fs::read_to_string(path).unwrap().replace("\n# ", "\n## ").replace("\n#", "\n");
    check(&Scratch::new().write("a.toml", text)).assert_says(0, &["1 watch: shop"]);
}

#[test]
fn with_no_watch_it_starts_and_says_so() {
    let scratch = Scratch::new();
    let daemon = Daemon::start(&scratch, "");
    assert_eq!(daemon.get("/healthz"), "ok\n");
    assert_eq!([daemon.get("/api/watches"), daemon.get("/api/violations")], ["[]", "[]"]);

    let rival = scratch.write("rival.toml", format!("listen = {:?}", daemon.address));
    Outcome::of(contractmon().args(["serve", "--config"]).arg(rival))
        .assert_says(2, &["cannot listen on", &daemon.address]);
    daemon.stop().assert_says(0, &["no watch is configured"]);
}
