//! Debian's jars, with no contract.

use crate::{
    jvm::{Jvm, attach, ready, stop},
    support::{Outcome, Scratch, wait_until},
};

fn functions(outcome: &Outcome) -> Vec<String> {
    outcome
        .findings()
        .iter()
        .map(|finding| finding["function"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn activemq_loses_a_selector() {
    let scratch = Scratch::new();
    let program = Jvm::new(&format!("real.Selectors {}", scratch.path("").display()));
    let buggy = program.run(&["--noise"]);
    assert_eq!(buggy.verdicts(), ["java_map_lost_object observed"], "{buggy:#?}");
    assert_eq!(
        functions(&buggy),
        ["org.apache.activemq.plugin.SubQueueSelectorCacheBroker.addConsumer"]
    );
    assert!(!buggy.stdout.contains("selectors lost: 0"));
    program.fixed().run(&["--noise"]).assert_says(0, &["selectors lost: 0"]);
}

#[test]
fn log4j_runs_off_the_end_of_its_appenders() {
    let program = Jvm::new("real.Appenders");
    let buggy = program.run(&[]);
    buggy.assert_says(66, &["target failed"]);
    assert_eq!(
        functions(&buggy),
        ["org.apache.log4j.helpers.AppenderAttachableImpl.removeAllAppenders"]
    );
    program.fixed().run(&[]).assert_clean();
}

fn server(name: &str, scratch: &Scratch) -> Jvm {
    Jvm::new(&format!("real.Servers {name} {}", scratch.path("").display()))
}

#[test]
#[ignore = "slow: five servers start and take load"]
fn servers_under_load_give_no_unexplained_finding_when_attached_to() {
    for name in ["tomcat", "jetty", "derby", "h2", "zookeeper"] {
        let scratch = Scratch::new();
        let (program, trace) = (server(name, &scratch).start(), scratch.path("trace"));
        let monitor =
            attach(program.pid(), &["--budget", "off", "--record", trace.to_str().unwrap()]);
        wait_until("it has had some load", || {
            trace.metadata().is_ok_and(|own| own.len() > 2 << 20)
        });
        let outcome = stop(monitor);
        // This race is real, and docs/java.md says why it does no harm.
        let is_known =
            |function: &String| function == "org.apache.zookeeper.server.ExpiryQueue.update";
        assert!(
            outcome.summary()["events"] != 0 && functions(&outcome).iter().all(is_known),
            "{name}: {outcome:#?}"
        );
        let ended = program.finish();
        assert!(ended.status == 0 && !ended.stdout.contains("failed"), "{name}: {ended:#?}");
    }
}

#[test]
#[ignore = "slow: Tomcat starts with hooks in all its classes"]
fn nothing_is_predicted_across_tomcats_own_pool() {
    let scratch = Scratch::new();
    let outcome = ready(&mut server("tomcat", &scratch).under_run(&[])).finish();
    outcome.assert_clean();
    assert!(outcome.summary()["prediction_coverage"].as_f64().unwrap() > 0.9, "{outcome:#?}");
}
