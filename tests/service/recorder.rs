//! The flight recorder.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    harness::{Daemon, install, shop_contract, shop_source, tell, watch},
    support::{Outcome, Scratch, contractmon, wait_until},
};

const RECORDER: &str = "[recorder]\ndirectory = \"traces\"\n";

/// That of the newest finding, once it has this evidence.
fn await_trace(daemon: &Daemon, evidence: &str) -> PathBuf {
    let trace = || {
        let newest = daemon.list("violations").into_iter().find(|f| f["evidence"] == evidence)?;
        newest["trace"].as_str().map(PathBuf::from)
    };
    wait_until("the trace is saved", || {
        assert!(!daemon.log().contains("no trace"));
        trace().is_some()
    });
    trace().unwrap()
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = directory.read_dir().unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    paths
}

#[test]
fn replay_confirms_the_trace_of_each_new_finding() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let tables = format!("{RECORDER}events = 500\n{}", watch("shop", "exe", &program));
    let daemon = Daemon::start(&scratch, &tables);
    let [mut shop, mut other] = [(); 2].map(|()| daemon.launch("shop", &program));
    for (order, evidence) in [("lucky pears", "predicted"), ("sell pears", "observed")] {
        // The attach, and the first use of each name, have long left the history.
        tell(&mut shop, "calls 2000");
        tell(&mut other, "calls 100");
        tell(&mut shop, order);
        let trace = await_trace(&daemon, evidence);
        let mut replay = contractmon();
        replay.args(["replay", "--format=json", "-c"]).arg(shop_contract()).arg(&trace);
        let replayed = Outcome::of(&mut replay);
        assert_eq!(
            (replayed.status, replayed.verdicts()),
            (1, vec![format!("checkout {evidence}")])
        );
        let finding = &replayed.findings()[0];
        assert_eq!(
            (&finding["pid"], &finding["values"]["Item"]),
            (&shop.pid().into(), &"pears".into())
        );
        assert_eq!(
            finding["target"]["calls"][1]["location"]["line"],
            shop_source().line_with("// last")
        );
        assert!(replayed.summary()["events"].as_u64().unwrap() <= 500);
        let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!([mode(&trace), mode(&scratch.path("traces"))], [0o600, 0o700]);
    }
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 2);
    daemon.stop();
    assert_eq!(files(&scratch.path("traces")).len(), 2, "a repeat is not saved");
}

#[test]
fn the_oldest_traces_make_room_and_other_files_stay() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    let [_, newer, notes, _] = [
        ("1.trace.jsonl", 60_000),
        ("2.trace.jsonl", 39_900),
        ("notes.txt", 500_000),
        (".killed.trace.partial", 10),
    ]
    .map(|(name, bytes)| scratch.write(&format!("traces/{name}"), vec![b' '; bytes]));
    let tables = format!("{RECORDER}quota = \"100 kB\"\n{}", watch("shop", "exe", &program));
    let daemon = Daemon::start(&scratch, &tables);
    tell(&mut daemon.launch("shop", &program), "sell pears");
    let trace = await_trace(&daemon, "observed");
    assert_eq!(files(&scratch.path("traces")), [newer, trace, notes]);
}

#[test]
fn a_full_disk_is_a_warning() {
    let scratch = Scratch::new();
    let program = install(&shop_source(), &scratch, "shop");
    fs::create_dir(scratch.path("traces")).unwrap();
    let fill = r#"mount -t tmpfs -o size=4k full "$0" && echo >"$0/filler" && exec "$@""#;
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", fill]).arg(scratch.path("traces"));
    command.arg(env!("CARGO_BIN_EXE_contractmon"));
    let tables = format!("{RECORDER}{}", watch("shop", "exe", &program));
    let daemon = Daemon::start_by(command, &scratch, &tables);
    let mut shop = daemon.launch("shop", &program);
    tell(&mut shop, "sell pears");
    let warning = daemon.process.wait_for("warning: shop: no trace of finding 1: ");
    assert!(warning.contains("No space left on device"), "{warning}");

    let inside = format!("/proc/{}/root{}", daemon.process.pid(), scratch.path("traces").display());
    assert_eq!(files(Path::new(&inside)), [Path::new(&inside).join("filler")]);
    tell(&mut shop, "sell pears");
    daemon.await_observed("shop", 2);
    assert!(daemon.await_findings(1)[0]["trace"].is_null());
}
