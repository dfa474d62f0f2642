use std::path::Path;

use crate::support::{Outcome, Process, Scratch, contractmon, fixture};

const HEADER: &str = "{\"format\":\"contractmon-trace\",\"version\":1}\n";

pub(crate) fn replay(contract: &Path, trace: &Path) -> Outcome {
    Outcome::of(contractmon().args(["replay", "--format=json", "-c"]).arg(contract).arg(trace))
}

/// Replays steps like `1a` (a whole call by thread 1), `1a(` and `1a)` (its entry and exit), `1+`
/// and `1-` (acquire and release), `gap`, `blind` (a window without locks), `withhold` and `finish`.
fn replay_steps(steps: &str) -> Outcome {
    let mut trace = HEADER.to_owned();
    for step in steps.split_whitespace() {
        let (tid, name, part) = (&step[..1], &step[1..2], &step[2..]);
        let enter = format!("{{\"tid\":{tid},\"op\":\"enter\",\"fn\":\"{name}\",\"args\":[1]}}\n");
        let exit = format!("{{\"tid\":{tid},\"op\":\"exit\",\"fn\":\"{name}\",\"ret\":0}}\n");
        let lock = |op| format!("{{\"tid\":{tid},\"op\":\"{op}\",\"lock\":9}}\n");
        trace += &match (name, part) {
            _ if step == "gap" => "{\"op\":\"gap\"}\n".to_owned(),
            _ if step == "blind" => "{\"op\":\"gap\",\"locks\":false,\"stacks\":true}\n".to_owned(),
            _ if step == "withhold" => {
                "{\"op\":\"unchecked\",\"reason\":\"as told\",\"withholds\":true}\n".to_owned()
            }
            _ if step == "finish" => "{\"op\":\"process_end\"}\n".to_owned(),
            ("+", _) => lock("acquire"),
            ("-", _) => lock("release"),
            (_, "(") => enter,
            (_, ")") => exit,
            _ => enter + &exit,
        };
    }
    replay_text(&trace, "json")
}

fn replay_text(trace: &str, format: &str) -> Outcome {
    let contract = fixture("traces/interleaved.contract");
    let mut process =
        Process::start(contractmon().args(["replay", "-", "--format", format, "-c"]).arg(contract));
    process.send(trace);
    process.finish()
}

fn interleaved() -> String {
    std::fs::read_to_string(fixture("traces/interleaved.jsonl")).unwrap()
}

#[test]
fn every_example_trace_has_its_verdict() {
    let files = std::fs::read_dir(fixture("traces")).unwrap().map(|entry| entry.unwrap().path());
    let contracts: Vec<_> = files.filter(|path| path.extension().unwrap() == "contract").collect();
    assert!(contracts.len() >= 19);
    for contract in contracts {
        let text = std::fs::read_to_string(&contract).unwrap();
        let expected = text.lines().next().unwrap().strip_prefix("# expect: ").unwrap();
        let outcome = replay(&contract, &contract.with_extension("jsonl"));
        let evidence: Vec<_> =
            outcome.findings().iter().map(|finding| finding["evidence"].clone()).collect();
        let (status, wanted) = if expected == "none" { (0, vec![]) } else { (1, vec![expected]) };
        assert!(outcome.status == status && evidence == wanted, "{contract:?}: {outcome:#?}");
    }
}

#[test]
fn only_what_was_checked_is_clean() {
    let whole = "1a 1b 2c";
    for (steps, verdict, words) in [
        ("1+ 1a 1b 1- 2+ 2c 2-", "clean", ""),
        ("2c", "not_run", ""),
        (&format!("blind {whole}"), "clean", ""),
        (&format!("blind {whole} 1a blind 1b 1a("), "clean", ""),
        ("blind 2c( 1a 2c) 1b", "inconclusive", "overlapped"),
        ("blind 1a 2c( 1b 2c)", "inconclusive", "overlapped"),
        ("blind 2c( 1a 1b 2c)", "inconclusive", "overlapped"),
        ("blind 2c 2c( 1a 1b", "inconclusive", "overlapped"),
        ("blind 2c 2c( 1a 1b blind", "inconclusive", "overlapped"),
        ("blind 1a blind 1b 2c", "inconclusive", "none was seen whole"),
        ("1a 1b 1a(", "inconclusive", "1 call in doubt"),
        ("1a 1b gap", "inconclusive", "events missing"),
        ("withhold blind 1a 2c 1b", "inconclusive", "as told"),
        ("withhold finish 1a 2c 1b", "violated", ""),
    ] {
        let clause = replay_steps(steps).summary()["contracts"][0].clone();
        let reason = clause["reason"].as_str().unwrap_or_default();
        assert!(clause["verdict"] == verdict && reason.contains(words), "{steps}: {clause}");
    }
}

#[test]
fn a_gap_loses_violations_and_invents_none() {
    for (steps, expected) in [
        ("1a 2c gap 1b", None),
        ("1a 1b gap 2c", None),
        ("gap 1a 2c 1b", Some("c observed")),
        // Thread 2 may have been blocked in an acquire since before the gap.
        ("gap 1a 1b 1- 2c", None),
        ("gap 2+ 2- 1a 1b 2c", Some("c predicted")),
        // The first call's exit was lost, which must not leave the thread deaf.
        ("1a( gap 1a 2c 1b", Some("c observed")),
        // The pair turns out to have been inside another call.
        ("1c( gap 1a 2c 1b 1c)", None),
        ("gap 1a 2c 1b 1c)", None),
    ] {
        assert_eq!(replay_steps(steps).verdicts(), Vec::from_iter(expected), "{steps}");
    }
}

#[test]
fn repeats_fold_into_one_finding_with_the_strongest_evidence() {
    let outcome = replay_steps("2c 1a 1b 1a 2c 1b 1a 2c 1b");
    let [finding] = &outcome.findings()[..] else { panic!("{outcome:#?}") };
    assert_eq!((&finding["evidence"], &finding["observed"]), (&"observed".into(), &2.into()));
    assert!(finding["count"].as_u64().unwrap() > 2);
    let counts = &outcome.summary()["contracts"][0];
    assert_eq!((&counts["targets"], &counts["spoilers"]), (&3.into(), &3.into()));
}

#[test]
fn the_summary_tells_clean_from_never_ran() {
    replay_text(HEADER, "text").assert_says(0, &["0 targets, 0 spoilers: never ran"]);
    let locked = std::fs::read_to_string(fixture("traces/locked.jsonl")).unwrap();
    replay_text(&locked, "text").assert_says(0, &["1 target, 1 spoiler: clean"]);
}

#[test]
fn a_malformed_trace_names_its_line() {
    for (line, words) in [
        ("{\"tid\":1,\"op\":\"enter\"}", "no \"fn\""),
        ("{\"op\":\"acquire\",\"lock\":1}", "no \"tid\""),
        ("{\"tid\":1,\"op\":\"acquire\"}", "no \"lock\""),
        ("{\"tid\":1,\"op\":\"exit\",\"fn\":\"a\",\"ret\":1.5}", "integer"),
        ("{\"tid\":1,\"op\":", "column"),
        ("[\"gap\"]", "not a JSON object"),
    ] {
        replay_text(&format!("{}{line}\n", interleaved()), "text")
            .assert_says(2, &["line 8", words]);
    }
    replay_text("", "text").assert_says(2, &["empty"]);
    replay_text("{\"op\":\"gap\"}\n", "text").assert_says(2, &["line 1", "header"]);
    replay_text(&HEADER.replace('1', "2"), "text").assert_says(2, &["version 2"]);
}

#[test]
fn a_trace_cut_in_mid_line_yields_what_it_holds() {
    let next = "{\"tid\":1,\"op\":\"enter\",\"fn\":\"é\",\"args\":[-12,null]}";
    let scratch = Scratch::new();
    for cut in 1..next.len() {
        let trace = scratch
            .write("cut.jsonl", [interleaved().as_bytes(), &next.as_bytes()[..cut]].concat());
        replay(&fixture("traces/interleaved.contract"), &trace)
            .assert_says(1, &["warning", "line 8 is cut off", "observed"]);
    }
}

#[test]
fn unknown_fields_and_kinds_are_ignored() {
    let extended = interleaved()
        .replace("\"op\"", "\"site\":\"x.c:1\",\"name\":[7],\"time\":1.5,\"op\"")
        + "{\"op\":\"sample\",\"args\":{\"a\":1}}\n";
    assert_eq!(replay_text(&extended, "json").verdicts(), ["c observed"]);
}

#[test]
fn declared_widths_apply_to_a_trace() {
    let scratch = Scratch::new();
    let trace = scratch.write(
        "junk.jsonl",
        interleaved().replace("\"c\",\"args\":[1]", "\"c\",\"args\":[4294967297]"),
    );
    let clause = "contract c: a(O) b(O) <- c(O);";
    assert_eq!(replay(&scratch.write("wide", clause), &trace).status, 0);
    assert_eq!(replay(&scratch.write("narrow", format!("fn c(i32); {clause}")), &trace).status, 1);
}

#[test]
fn text_from_the_target_cannot_drive_the_terminal() {
    let name = "{\"tid\":1,\"op\":\"thread_name\",\"name\":\"\\u001b[2J\\n\\u009b\"}\n";
    let trace = interleaved()
        .replacen('\n', &format!("\n{name}"), 1)
        .replace("[1]", "[\"\\u001b]0;x\\u0007\\u202e\"]");
    for format in ["text", "json"] {
        let outcome = replay_text(&trace, format);
        outcome.assert_says(1, &["[2J", "]0;x"]);
        assert!(!outcome.stdout.contains(['\u{1b}', '\u{7}', '\u{9b}', '\u{202e}']), "{outcome:?}");
    }
}

#[test]
fn the_report_never_overwrites_the_trace() {
    let scratch = Scratch::new();
    let trace = scratch.write("trace.jsonl", interleaved());
    let mut command = contractmon();
    command
        .args(["replay", "-c"])
        .arg(fixture("traces/interleaved.contract"))
        .arg(&trace)
        .arg("--output")
        .arg(&trace);
    Outcome::of(&mut command).assert_says(2, &["will not overwrite"]);
    assert_eq!(std::fs::read_to_string(trace).unwrap(), interleaved());
}

#[test]
fn the_report_never_overwrites_standard_input_or_an_included_contract() {
    let scratch = Scratch::new();
    let trace = scratch.write("trace.jsonl", interleaved());
    let top = scratch.write("top.contract", "include \"middle\";");
    let middle = scratch.write("middle.contract", "include \"inner\";");
    let inner = scratch.write("inner.contract", "contract c: a b <- c;");
    for input in [&trace, &top, &middle, &inner] {
        let before = std::fs::read(input).unwrap();
        let mut command = contractmon();
        command.args(["replay", "-", "-c"]).arg(&top).arg("--output").arg(input);
        let output = command.stdin(std::fs::File::open(&trace).unwrap()).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("will not overwrite"));
        assert_eq!(std::fs::read(input).unwrap(), before);
    }
}

#[test]
fn the_summary_names_the_functions_whose_values_were_unreadable() {
    let call = "{\"tid\":1,\"op\":\"enter\",\"fn\":\"b\",\"args\":[null]}\n{\"tid\":1,\"op\":\"exit\",\"fn\":\"b\"}\n";
    let trace = HEADER.to_owned() + call;
    assert_eq!(replay_text(&trace, "json").summary()["unreadable"], serde_json::json!(["b"]));
    replay_text(&trace, "text").assert_says(0, &["a value was unreadable: calls of b"]);
    assert_eq!(replay_steps("1a 1b").summary()["unreadable"], serde_json::json!([]));
}

#[test]
fn a_call_that_is_open_when_the_trace_ends_is_counted_as_in_doubt() {
    assert_eq!(replay_steps("1a 2c").summary()["doubts"], 0);
    assert_eq!(replay_steps("1a( 2c").summary()["doubts"], 1);
}
