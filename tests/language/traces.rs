//! What the random traces of the property tests do not reach, by `replay`.

use serde_json::json;

use crate::support::{Outcome, Scratch, contractmon};

/// Steps are `1f` (thread 1 calls `f(8)`), `1f(` (only its entry), `1f!` (it never returns), `1f?`
/// (its argument is unreadable), `1+` and `1-` (the lock at 8), `gap`, and `blind` (a gap after
/// which locks are not watched).
fn verdicts(contract: &str, steps: &str) -> Vec<String> {
    let mut lines = vec![json!({"format": "contractmon-trace", "version": 1})];
    for step in steps.split_whitespace() {
        if step == "gap" || step == "blind" {
            lines.push(json!({"op": "gap", "locks": step == "gap"}));
            continue;
        }
        let (tid, name, mark) = (step[..1].parse::<u8>().unwrap(), &step[1..2], &step[2..]);
        let ops: &[&str] = match (name, mark) {
            ("+", _) => &["acquire"],
            ("-", _) => &["release"],
            (_, "(") => &["enter"],
            (_, "!") => &["enter", "unwind"],
            _ => &["enter", "exit"],
        };
        let args = [(mark != "?").then_some(8)];
        lines.extend(ops.iter().map(
            |op| json!({"tid": tid, "op": op, "fn": name, "args": args, "ret": 0, "lock": 8}),
        ));
    }
    let scratch = Scratch::new();
    let trace: String = lines.iter().map(|line| format!("{line}\n")).collect();
    let mut command = contractmon();
    command.args(["replay", "--format=json", "-c"]).arg(scratch.write("c.contract", contract));
    let outcome = Outcome::of(command.arg(scratch.write("trace.jsonl", trace)));
    assert!(outcome.status < 2, "{outcome:#?}");
    outcome.verdicts()
}

#[track_caller]
fn assert_verdicts(contract: &str, verdict: &str, reported: &[&str], silent: &[&str]) {
    for steps in reported {
        assert_eq!(verdicts(contract, steps), [verdict], "{steps}");
    }
    for steps in silent {
        assert_eq!(verdicts(contract, steps), [""; 0], "{steps}");
    }
}

#[test]
fn doubt_about_a_hand_off_adds_order() {
    assert_verdicts(
        "serial w: writes w; sync h: 0 = s(Q) -> 0 = r(Q); sync failed: 1 = f(Q) -> r(Q);",
        "w predicted",
        &["1w 1s 2w", "1s 1w 2r 2w", "1w 1f 2r 2w"],
        &["1w 1s? 2r 2w", "1w 1s 2r? 2w", "1w 1f! 2r 2w", "1w 1f( 2r 2w", "1w 1s 2r! 2w"],
    );
}

#[test]
fn a_guarded_call_is_reported_only_when_the_lock_is_certainly_free() {
    assert_verdicts(
        "guarded g: g(C) by C; lock l: 0 = t(L) .. u(L);",
        "g observed",
        &["1g", "1g(", "1+ 1g 1- 1g", "gap 1g 2+ 2- 1g", "1t? 2+ 2- 1g"],
        &[
            "1+ gap 1g",
            "gap 2+ 2- 1g",
            "gap 1+ 1- 1g",
            "2+ 2- gap 1g",
            "blind 2+ 2- 1g",
            "1t? 1g",
            "1t! 1g",
        ],
    );
}

#[test]
fn locks_without_an_address_go_by_name() {
    let locks = "lock r: shared r() .. u() as big; lock w: w() .. u() as big; lock x: x() .. y();";
    assert_verdicts(
        &format!("{locks} guarded g: g() by big;"),
        "g observed",
        &["1r 1g 1u", "1x 1g 1y"],
        &["1w 1g 1u"],
    );
    assert_verdicts(
        &format!("{locks} serial s: writes s;"),
        "s predicted",
        &["1r 1s 1u 2r 2s 2u", "1x 1s 1y 2w 2s 2u"],
        &["1r 1s 1u 2w 2s 2u"],
    );
}

#[test]
fn a_drop_is_a_call_on_the_old_object() {
    assert_verdicts(
        "drop f(X); contract c: a b <- f;",
        "c predicted",
        &["1a 1b 2f"],
        &["2f 1a 1b", "1a 1b 1f 2f"],
    );
}
