//! The daemon's page, in a browser.

mod browser;

use std::fs;

use serde_json::Value;

use self::browser::Browser;
use crate::{
    harness::{ANY_PORT, Daemon, install, shop_contract, shop_source, tell, watch, watch_for},
    support::{Scratch, wait_until},
};

const PHONE_WIDTH: u32 = 360;

fn open(daemon: &Daemon) -> Browser {
    Browser::on_phone(&format!("http://{}/", daemon.address), PHONE_WIDTH)
}

/// How many elements have the colour of a clean verdict.
const COUNT_GREEN: &str = "{
    const sample = document.body.appendChild(document.createElement('i'));
    sample.className = 'clean';
    const green = getComputedStyle(sample).color;
    sample.remove();
    [...document.querySelectorAll('main *')].filter((node) => getComputedStyle(node).color === green).length
}";

#[test]
fn on_a_phone_the_page_follows_a_watch_from_idle_to_violated_and_filters() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let table = watch("shop", "exe", &program) + "show_strings = true\n";
    let daemon = Daemon::start(&scratch, &table);
    let mut shop = daemon.launch("shop", &program);
    let mut page = open(&daemon);
    page.wait_for("no target has run");
    page.wait_for(&format!("on {}", rustix::system::uname().nodename().to_str().unwrap()));
    assert!(
        page.text().contains("0 targets, 0 spoilers") && page.text().contains("calls in doubt")
    );
    assert_eq!(page.evaluate(COUNT_GREEN), 0);

    tell(&mut shop, &format!("sell {}", "pear".repeat(15)));
    page.wait_for("1 target, 1 spoiler, 1 observed");
    page.wait_for("To dismiss: suppress checkout");
    page.wait_for("system frame");
    assert!(page.text().contains(" in main"), "{}", page.text());

    assert!(!daemon.reload(&format!("{ANY_PORT}{table}a_key_that_nobody_has_ever_heard_of = 1")));
    page.wait_for("was refused");
    assert!(page.text().contains("a_key_that_nobody_has_ever_heard_of"));
    page.photograph("phone.png");
    page.evaluate("document.querySelectorAll('details').forEach((node) => node.open = true)");
    assert_eq!(page.evaluate("document.documentElement.scrollWidth"), PHONE_WIDTH);
    let edges =
        "[...document.querySelectorAll('main *')].map((n) => n.getBoundingClientRect().right)";
    assert_eq!(page.evaluate(&format!("Math.max(...{edges}) <= {PHONE_WIDTH}")), true);

    // What was unfolded stays so, and holds no news back.
    tell(&mut shop, "sell pears");
    page.wait_for("2 times");
    assert_eq!(page.evaluate("document.querySelectorAll('details:not([open])').length"), 0);
    assert!(daemon.reload(&format!("{ANY_PORT}{table}")));
    wait_until("the refusal is gone", || !page.text().contains("was refused"));

    page.type_in("filter", "mail");
    page.wait_for("The filter hides 1 finding");
    assert!(page.text().contains("The filter hides 1 watch") && !page.text().contains("Fix:"));
    page.type_in("filter", "SHOP.C withdraw");
    page.wait_for("Fix:");
}

#[test]
fn a_clean_watch_is_green() {
    let scratch = Scratch::new();
    let program = install(&shop_source().flags("-DFIXED"), &scratch, "shop");
    let daemon = Daemon::start(&scratch, &watch("shop", "exe", &program));
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "sell pears");
    let mut page = open(&daemon);
    page.wait_for("1 target, 1 spoiler");
    assert_eq!(page.evaluate(COUNT_GREEN), 2, "the watch and its clause: {}", page.text());
    let about: Value = serde_json::from_str(&daemon.get("/api/daemon")).unwrap();
    assert!(about["refused_reload"].is_null() && about["version"].is_string());
}

#[test]
fn a_suppressed_violation_has_its_own_counter_and_is_shown() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let text = fs::read_to_string(shop_contract()).unwrap()
        + "suppress checkout in \"withdraw\" because \"known\";
           contract off: stock_has(S) stock_take(S) <- stock_has(S);
           suppress off because \"not ours\";";
    let daemon = Daemon::start(&scratch, &watch_for(scratch.write("own.contract", text), &program));
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "sell pears");
    let mut page = open(&daemon);
    page.wait_for("1 violation suppressed");
    assert!(page.text().contains("1 spoiler, 1 suppressed") && !page.text().contains("Fix:"));
    assert_eq!(daemon.metric("suppressed_total", "shop", "checkout"), Some(1.0));
    assert_eq!(
        daemon.metric("violations_total", "shop", "checkout\",evidence=\"observed"),
        Some(0.0)
    );
    let is_off = |clause: &str| daemon.metric("switched_off", "shop", &format!("{clause:?}"));
    assert_eq!([is_off("checkout"), is_off("off")], [Some(0.0), Some(1.0)]);
    assert!(page.text().contains("clean but for suppressions"), "{}", page.text());
    assert!(daemon.reload(ANY_PORT));
    assert_eq!(daemon.metric("suppressed_total", "shop", "checkout"), None);
}
