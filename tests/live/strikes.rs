//! The budget goes where the bugs are: to cold clauses, and to the cold callers of hot functions.

use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    budget::{gauge, is_quiet},
    support::{Outcome, Process, Scratch, contractmon, wait_until},
    watching::Case,
};

/// A watch at the default budget, on a program that was hot before it began.
struct Scene {
    case: Case,
    program: Process,
    monitor: Process,
    scratch: Scratch,
    orders: u32,
}

fn buggy() -> Case {
    Case::new("strikes.c")
}

impl Scene {
    fn start(case: &Case, mood: &str) -> Self {
        let scratch = Scratch::new();
        let record = format!("--record={}", scratch.path("trace.jsonl").display());
        let case = case.flag("--budget=2%").flag("--listen=127.0.0.1:0").flag(record);
        let mut program = case.start();
        program.send(format!("hot {mood}\n"));
        program.wait_for(mood);
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("attached");
        Self { case, program, monitor, scratch, orders: 0 }
    }

    fn tell(&mut self, order: &str) {
        self.orders += 1;
        self.program.send(format!("{order}\ndone {}\n", self.orders));
        self.program.wait_for(&format!("done {}", self.orders));
    }

    fn of_clause(&self, metric: &str, clause: &str) -> f64 {
        gauge(&self.monitor, &format!("{metric}{{contract=\"{clause}\""))
    }

    /// Waits until the hot clause has been off, and then had so many more windows.
    fn await_windows(&self, clause: &str, count: usize) {
        self.monitor.wait_for("contract probes do not fit the budget");
        for _ in 0..count {
            let mut last = -1.0;
            wait_until("a pause begins", || {
                std::thread::sleep(std::time::Duration::from_millis(200));
                let now = self.of_clause("clause_coverage_ratio", clause);
                now < std::mem::replace(&mut last, now)
            });
            let events = gauge(&self.monitor, "events_total");
            wait_until("a window opens", || gauge(&self.monitor, "events_total") > events + 500.0);
        }
    }

    fn await_cold_callers(&self) {
        wait_until("the cold callers are watched by themselves", || {
            let [whole, cold] = ["clause_coverage_ratio", "clause_cold_coverage_ratio"]
                .map(|name| self.of_clause(name, "account"));
            cold > 0.5 && whole < 0.25
        });
    }

    /// Returns the summary of the clause `account`, which a replay must agree with.
    fn stop(self) -> (Outcome, Value) {
        self.monitor.signal(Signal::INT);
        let live = self.monitor.finish();
        let mut replay = contractmon();
        replay.args(["replay", "--format=json", "-c", &self.case.contract]);
        let replayed = Outcome::of(replay.arg(self.scratch.path("trace.jsonl")));
        let [account, again] =
            [&live, &replayed].map(|outcome| outcome.summary()["contracts"][0].clone());
        for field in ["targets", "observed", "predicted", "verdict"] {
            assert_eq!(account[field], again[field], "{field}: {replayed:#?}");
        }
        (live, account)
    }
}

#[test]
fn a_cold_clause_has_no_gap_while_a_hot_one_is_in_windows() {
    for (case, strikes) in [(buggy(), 21), (buggy().fixed(), 0)] {
        let mut scene = Scene::start(&case, "other");
        scene.await_windows("cache", 1);
        scene.tell("begin");
        scene.await_windows("cache", 1);
        scene.tell("end");
        scene.tell("strike 20");
        assert!(
            scene.of_clause("clause_cost_ratio", "cache")
                > scene.of_clause("clause_cost_ratio", "account")
        );
        let (outcome, account) = scene.stop();
        assert!(account["observed"] == strikes && account["targets"] == 21, "{outcome:#?}");
        assert_eq!(outcome.status, i32::from(strikes > 0));
        let summary = outcome.summary();
        let coverage = |clause: &str| summary["spending"][clause]["coverage"].as_f64().unwrap();
        assert!(coverage("account") > coverage("cache"));
        assert!(summary["dearest"][0]["function"].as_str().unwrap().starts_with("cache_"));
    }
}

#[test]
fn cold_callers_are_watched_while_the_same_functions_are_hot() {
    for (flags, order) in [("-O2", "strike 40"), ("-O0", "wrapped 40")] {
        let mut scene = Scene::start(&buggy().built_with(flags), "same");
        scene.await_cold_callers();
        scene.tell(order);
        let (outcome, account) = scene.stop();
        // A window for the hot callers may open or close in the middle of one.
        assert!(account["observed"].as_u64() >= Some(20), "{order}: {outcome:#?}");
        if order.starts_with("strike") {
            buggy().assert_lines(&outcome);
        }
    }
    let mut scene = Scene::start(&buggy().fixed(), "same");
    scene.await_cold_callers();
    scene.tell("strike 40");
    scene.stop().0.assert_clean();
}

#[test]
fn a_call_at_an_unwatched_site_makes_a_doubt_and_not_a_finding() {
    // Without locks, the write that follows a deposit cannot be predicted to come inside it.
    let mut scene = Scene::start(&buggy().flag("--evidence=observed"), "same");
    scene.await_cold_callers();
    scene.tell("trap 30");
    scene.tell("inside 30");
    let (outcome, account) = scene.stop();
    assert!(outcome.status == 0 && account["verdict"] == "inconclusive", "{outcome:#?}");
    assert!(account["reason"].as_str().unwrap().contains("busiest callers"), "{account}");
}

#[test]
fn a_clause_is_not_paid_for_until_its_first_call_comes() {
    let mut scene = Scene::start(&buggy().flag("--evidence=observed"), "second");
    wait_until("the hot function has no probes", || is_quiet(&scene.monitor));
    assert!(scene.of_clause("clause_coverage_ratio", "account") > 0.5);
    wait_until("the bug is found after all", || {
        scene.tell("strike 5");
        gauge(&scene.monitor, "violations_total{contract=\"account\",evidence=\"observed\"") > 0.0
    });
    assert_eq!(scene.stop().0.verdicts(), ["account observed"]);
}

#[test]
fn a_function_that_is_never_called_costs_nothing_through_its_tail_call() {
    let glib = Outcome::of(Command::new("pkg-config").args(["--cflags", "--libs", "glib-2.0"]));
    let case = Case::new("shared_tail.c").built_with(&glib.stdout).flag("--evidence=observed");
    let idle = case.run().summary();
    assert!(idle["spending"]["table"]["cost"] == 0.0 && idle["events"] == 0, "{idle}");
    let used = case.built_with("-DTABLES").run().summary();
    assert!(used["contracts"][0]["targets"] == 3 && used["doubts"] == 0, "{used}");
}
