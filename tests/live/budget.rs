//! What the budget does with a hot process. How much it costs is for the benchmarks to say.

use rustix::process::Signal;

use crate::{
    harmless::has_probes,
    support::{Outcome, Process, contractmon, http_get, wait_until},
    watching::Case,
};

pub(crate) fn has_multi_links() -> bool {
    Outcome::of(contractmon().arg("doctor")).stdout.contains("ok      multi links")
}

fn busy() -> Case {
    Case::new("busy.c")
        .contract("account.contract")
        .flag("--budget=2%")
        .flag("--listen=127.0.0.1:0")
}

fn start(case: &Case, mood: &str) -> (Process, Process) {
    let mut program = case.start();
    program.send(format!("{mood}\n"));
    program.wait_for(mood);
    let monitor = case.attach_to(program.pid());
    (program, monitor)
}

pub(crate) fn gauge(monitor: &Process, name: &str) -> f64 {
    let metrics = http_get(&monitor.wait_for("listening on "), "/metrics");
    metrics
        .lines()
        .find(|line| line.starts_with(&format!("contractmon_{name}")))
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

/// Whether no event comes for a while.
pub(crate) fn is_quiet(monitor: &Process) -> bool {
    let events = gauge(monitor, "events_total");
    std::thread::sleep(std::time::Duration::from_millis(300));
    events > 0.0 && gauge(monitor, "events_total") == events
}

fn stop(monitor: Process) -> Outcome {
    monitor.signal(Signal::INT);
    monitor.finish()
}

#[test]
fn probes_that_fit_stay_on() {
    let (mut program, monitor) = start(&busy().flag("--evidence=observed"), "calm");
    monitor.wait_for("attached");
    program.send("bug\n");
    program.wait_for("bug");
    let outcome = stop(monitor);
    let summary = outcome.summary();
    assert!(
        outcome.verdicts() == ["account observed"]
            && summary["gaps"] == 1
            && summary["coverage"] == 1.0,
        "{outcome:#?}"
    );
}

#[test]
fn windows_hot_calls_are_watched_in_them_and_the_probes_come_out_between() {
    for (case, status) in [(busy().fixed(), 0), (busy(), 1)] {
        let (mut program, monitor) = start(&case, "hot calls");
        monitor.wait_for("contract probes do not fit the budget");
        wait_until("the hot call has no probe", || is_quiet(&monitor));
        let first = gauge(&monitor, "events_total");
        wait_until("a later window sees both sides", || {
            program.send("bug\n".repeat(20));
            let has_seen = gauge(
                &monitor,
                "instances_total{contract=\"account\",process=\"busy\",role=\"target\"}",
            ) > 5.0;
            has_seen
                && gauge(&monitor, "events_total") > first
                && gauge(&monitor, "violations_total") >= status.into()
        });
        let outcome = stop(monitor);
        let summary = outcome.summary();
        assert!(
            outcome.status == status
                && summary["gaps"].as_u64() > Some(1)
                && summary["coverage"].as_f64() < Some(0.9),
            "{outcome:#?}"
        );
        assert_eq!(outcome.stderr.matches("contract probes do not fit").count(), 1);
        assert!(!has_probes(program.pid()));
    }
}

#[test]
fn windows_hot_locks_leave_the_contract_probes_on() {
    let (mut program, monitor) = start(&busy(), "hot locks");
    monitor.wait_for("lock probes do not fit the budget");
    wait_until("the bug is observed", || {
        program.send("bug\n");
        gauge(&monitor, "violations_total") > 0.0
    });
    let summary = stop(monitor).summary();
    assert!(summary["coverage"].as_f64() > summary["prediction_coverage"].as_f64(), "{summary}");
}

#[test]
fn without_multi_links_a_hot_process_is_refused() {
    let (mut program, monitor) = start(&busy().flag("--no-multi-links"), "hot calls");
    monitor.finish().assert_says(2, &["do not fit the budget of 2%", "too slowly"]);
    assert!(program.is_running() && !has_probes(program.pid()));
}

#[test]
fn without_multi_links_hot_locks_cost_only_prediction() {
    let (mut program, monitor) = start(&busy().flag("--no-multi-links"), "hot locks");
    monitor.wait_for("only observed violations are reported");
    monitor.wait_for("attached");
    program.send("bug\n");
    program.wait_for("bug");
    assert_eq!(stop(monitor).verdicts(), ["account observed"]);
}

#[test]
fn lost_events_are_counted_and_the_watch_goes_on() {
    let case = Case::new("busy.c")
        .contract("account.contract")
        .flag("--ring-kib=64")
        .flag("--listen=127.0.0.1:0");
    for (case, status) in [(case.fixed(), 0), (case, 1)] {
        let (mut program, monitor) = start(&case, "calm");
        monitor.wait_for("attached");
        monitor.signal(Signal::STOP);
        program.send("calls 3000\n");
        program.wait_for("calls 3000");
        monitor.signal(Signal::CONT);
        wait_until("the loss is counted", || gauge(&monitor, "events_lost_total") > 0.0);
        program.send("bug\n");
        program.wait_for("bug");
        let outcome = stop(monitor);
        let summary = outcome.summary();
        let seen = summary["events"].as_u64().unwrap() + summary["lost"].as_u64().unwrap();
        assert!(
            outcome.status == status
                && (6000..6100).contains(&seen)
                && summary["gaps"].as_u64() > Some(1),
            "{outcome:#?}"
        );
    }
}
