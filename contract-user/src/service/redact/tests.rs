//! Findings and overlaps of small traces, before and after hashing.

use contractmon_core::{analysis::Analysis, contract::Contracts, detect::Options, trace::Reader};
use serde_json::{json, to_string, to_value};

use super::*;

const CONTRACT: &str = "contract lookup: has(M, K) get(M, K) <- remove(M, K);";
const SECRETS: [&str; 3] = ["key \"1\"", "answer", "door"];

fn enter(tid: u64, function: &str) -> serde_json::Value {
    json!({"tid": tid, "op": "enter", "fn": function, "site": tid, "args": [4096, SECRETS[0]]})
}

fn exit(tid: u64, function: &str) -> serde_json::Value {
    json!({"tid": tid, "op": "exit", "fn": function, "ret": SECRETS[1]})
}

/// Thread 1 runs a target under a lock. Thread 2's spoiler ends inside it, and starts there or before.
fn analyse(starts_inside: bool) -> Analysis {
    let mut lines = vec![
        json!({"format": "contractmon-trace", "version": 1}),
        json!({"op": "site", "site": 1, "location": {"function": "look_up"}}),
        json!({"op": "site", "site": 2, "location": {"function": "forget"}}),
        json!({"tid": 1, "op": "acquire", "lock": SECRETS[2], "site": 1}),
        enter(1, "has"),
        exit(1, "has"),
        exit(2, "remove"),
        enter(1, "get"),
        exit(1, "get"),
    ];
    lines.insert(if starts_inside { 6 } else { 3 }, enter(2, "remove"));
    let trace: String = lines.iter().map(|line| format!("{line}\n")).collect();
    let contracts = Arc::new(Contracts::from_text(CONTRACT).unwrap());
    let mut analysis = Analysis::new(contracts, Options { predict: false, ..Options::default() });
    Reader::default().read(trace.as_bytes(), &mut |event| analysis.apply(event)).unwrap();
    analysis.finish();
    analysis
}

/// `plain` with each secret, all of which it must have, replaced by its hash.
fn with_hashes(plain: &impl Serialize) -> String {
    SECRETS.iter().fold(to_string(plain).unwrap(), |json, secret| {
        let spelling = to_string(secret).unwrap();
        assert!(json.contains(&spelling), "{spelling} is not in {json}");
        json.replace(&spelling, &format!("\"{}\"", hash(secret)))
    })
}

#[test]
fn every_string_of_a_finding_is_hashed_and_nothing_else() {
    let analysis = analyse(true);
    let finding = &analysis.findings.all()[0];
    let mut expected = to_value(Example::new(finding, true)).unwrap();
    assert!(finding.advice.contains("lock \"door\""), "{}", finding.advice);
    expected["advice"] = finding.advice.replace("\"door\"", &hash("door")).into();
    assert_eq!(to_string(&Example::new(finding, false)).unwrap(), with_hashes(&expected));
    assert_ne!(hash(SECRETS[0]), hash(SECRETS[1]));
}

#[test]
fn every_string_of_an_overlap_is_hashed_and_nothing_else() {
    let mut summary = analyse(false).summary();
    assert!(summary.contracts[0].overlap.is_some());
    let expected = with_hashes(&summary);
    hash_overlaps(&mut summary);
    assert_eq!(to_string(&summary).unwrap(), expected);
}

#[test]
fn a_string_that_only_a_sentence_quotes_is_hashed() {
    let mut finding = analyse(true).findings.all()[0].clone();
    finding.story = r#"It left owner = "a \" b" and size = 3 and name = "unclosed"#.to_owned();
    let (owner, name) = (hash(r#"a \" b"#), hash("unclosed"));
    assert_eq!(
        to_value(Example::new(&finding, false)).unwrap()["story"],
        format!("It left owner = {owner} and size = 3 and name = {name}")
    );
}
