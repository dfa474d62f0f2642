//! The files that users keep still open whole. `tests/stored/README.md` says how each was made.

use std::fs;

use contractmon::{load, trace::Reader};
use serde_json::Value;

use crate::{
    released::every_event,
    support::{Outcome, Program, contractmon, fixture},
};

fn run_beside_them(arguments: &[&str]) -> Outcome {
    Outcome::of(contractmon().current_dir(fixture("stored")).args(arguments))
}

fn read(name: &str) -> String {
    fs::read_to_string(fixture("stored").join(name)).unwrap()
}

/// Today's value has all that the stored one has. It may have more keys, and other wording.
#[track_caller]
fn assert_keeps(stored: &Value, today: &Value, path: &str) {
    match (stored, today) {
        (Value::Object(stored), Value::Object(today)) => {
            for (key, value) in stored {
                let kept = today.get(key).unwrap_or_else(|| panic!("{path}.{key} is gone"));
                if !["story", "advice"].contains(&key.as_str()) {
                    assert_keeps(value, kept, &format!("{path}.{key}"));
                }
            }
        }
        (Value::Array(stored), Value::Array(today)) => {
            assert_eq!(stored.len(), today.len(), "the length of {path}");
            for (index, (stored, today)) in stored.iter().zip(today).enumerate() {
                assert_keeps(stored, today, &format!("{path}[{index}]"));
            }
        }
        _ => assert_eq!(stored, today, "{path}"),
    }
}

#[test]
fn contracts_keep_every_clause_and_a_function_called_task() {
    let contracts = load::contracts(&["every-clause".to_owned()], &fixture("stored")).unwrap();
    let own = contracts.clauses.iter().filter(|clause| !clause.place.source.is_pack);
    let keywords: Vec<&str> = own.map(|clause| clause.rule.keyword()).collect();
    let expected = [
        &["contract"; 5][..],
        &["serial"],
        &["drop"; 2],
        &["guarded"; 5],
        &["invariant"; 2],
        &["sync"],
        &["lock"; 4],
    ];
    assert_eq!(keywords, expected.concat());

    let scheduled = contracts.clauses.iter().find(|clause| clause.name == "scheduled").unwrap();
    let task = contracts.functions_matching("task");
    let calls = scheduled.calls();
    let is_task: Vec<bool> = calls.iter().map(|call| task.contains(&call.function)).collect();
    assert_eq!(is_task, [false, true, false, true]);
    assert!(contracts.signature_of(&task).is_some());
}

/// Compiles `text` beside the libc pack. Returns the names of the clauses, and the warnings.
fn beside_libc(text: &str) -> (Vec<String>, Vec<String>) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("own.contract"), text).unwrap();
    let names = ["libc".to_owned(), "own.contract".to_owned()];
    let contracts = load::contracts(&names, folder.path()).unwrap();
    let warnings = contracts.misreadings.all(&[]).into_iter().map(|warning| warning.message);
    (contracts.clauses.iter().map(|clause| clause.name.clone()).collect(), warnings.collect())
}

#[test]
fn a_file_still_compiles_beside_a_pack_that_has_grown() {
    let (all, _) = beside_libc("contract own: a b <- c;");
    for agreeing in [
        "fn close(i32); contract own: dup(Fd) close(Fd) <- close(Fd);",
        "fn accept(i32, ptr, ptr) -> i32; contract own: accept(S, To) close(S) <- accept(S, To);",
        "contract own: accept(S, To) close(S) <- accept(S, To);",
        // The pack reads nothing of the buffer.
        "fn write(i32, str, usize); contract own: write(Fd, Text) close(Fd) <- write(Fd, Text);",
    ] {
        assert_eq!(beside_libc(agreeing), (all.clone(), Vec::new()), "{agreeing}");
    }

    let lost = |text| {
        let (kept, warnings) = beside_libc(text);
        assert_eq!(warnings.len(), 1, "{warnings:?}");
        let lost: Vec<String> = all.iter().filter(|name| !kept.contains(name)).cloned().collect();
        assert!(lost.iter().all(|name| warnings[0].contains(name)), "{warnings:?}");
        lost
    };
    assert_eq!(lost("fn lseek(ptr); contract own: lseek(F) b(F) <- c(F);"), ["libc_seek"]);
    assert_eq!(lost("contract own: a b <- c; contract libc_seek: a b <- d;"), [""; 0]);
    // The clauses about descriptors are not to be trusted without their `drop`.
    let without_drop = lost("fn close(ptr); contract own: a(F) close(F) <- c(F);");
    assert!(without_drop.iter().any(|name| name == "libc_seek"), "{without_drop:?}");
    assert!(!without_drop.iter().any(|name| name == "libc_strtok"), "{without_drop:?}");
}

#[test]
fn a_configuration_keeps_every_watch() {
    let outcome = run_beside_them(&["serve", "--check", "--config", "contractmon.toml"]);
    outcome.assert_says(0, &["5 watches: by-exe, by-unit, by-comm, by-pidfile, by-pid"]);
    // The one warning is about this machine, and not about the file.
    outcome.assert_says(0, &["warning: /opt/shop/bin/shop does not exist"]);
    assert_eq!(outcome.stderr.matches("warning").count(), 1, "{outcome:#?}");
}

#[test]
fn a_trace_keeps_every_event() {
    let (mut reader, mut events) = (Reader::default(), Vec::new());
    reader.read(read("every-op.jsonl").as_bytes(), &mut |event| events.push(event)).unwrap();
    assert_eq!((events, reader.warnings), (every_event(), Vec::new()));
}

#[test]
fn a_trace_replays_to_the_report_that_it_gave() {
    let replay = ["replay", "--format=json", "-c", "every-clause.contract", "every-op.jsonl"];
    let outcome = run_beside_them(&replay);
    assert_eq!(outcome.status, 1, "{outcome:#?}");
    let lines = |text: &str| -> Value {
        text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
    };
    assert_keeps(&lines(&read("every-op.report.jsonl")), &lines(&outcome.stdout), "report");
}

#[test]
fn a_baseline_still_covers_its_findings() {
    let shop = Program::new("stored/shop.c").build();
    let check = ["check", "--format=json", "-c", "shop.contract", shop.to_str().unwrap()];
    assert_eq!(run_beside_them(&check).findings().len(), 2);

    let outcome = run_beside_them(&[&check[..], &["--baseline=shop.baseline.jsonl"]].concat());
    assert_eq!((outcome.status, outcome.findings().len()), (0, 0), "{outcome:#?}");
    assert_eq!(outcome.summary()["in_baseline"], 2);
}
