//! One finding for each bug, with advice that mends it.

use serde_json::Value;

use crate::{
    support::Scratch,
    watching::{Case, VIOLATIONS},
};

fn text<'a>(finding: &'a Value, field: &str) -> &'a str {
    finding[field].as_str().unwrap_or_else(|| panic!("no {field} in {finding:#}"))
}

#[track_caller]
fn findings_of(case: &Case, count: usize) -> Vec<Value> {
    let outcome = case.run();
    assert_eq!((outcome.status, outcome.findings().len()), (VIOLATIONS, count), "{outcome:#?}");
    outcome.findings()
}

/// Such as `till.c:12`.
fn line_of(case: &Case, source: &str, words: &str) -> String {
    format!("{source}:{}", case.program.line_with(words))
}

/// The one finding of a misuse in `static_buffers.c`, whose twin must have none.
#[track_caller]
fn misuse(name: &str) -> (Case, Value) {
    let mut case = Case::new("static_buffers.c").argument(name);
    case.contract = "libc".to_owned();
    let twin = case.fixed().run();
    assert_eq!((twin.status, twin.findings()), (0, vec![]), "{twin:#?}");
    let finding = findings_of(&case, 1).remove(0);
    (case, finding)
}

#[test]
fn two_bugs_behind_one_wrapper_keep_their_ids_when_rebuilt() {
    let ids = ["-O0", "-O2"].map(|level| {
        let case = Case::new("till.c").built_with(level);
        case.fixed().run().assert_clean();
        let findings = findings_of(&case, 2);
        for (finding, function) in findings.iter().zip(["refund", "fee"]) {
            assert_eq!(text(finding, "function"), function, "{level}");
            let advice = text(finding, "advice");
            let loads = line_of(&case, "till.c", &format!("{function} loads"));
            let lock = format!("(taken at {})", line_of(&case, "till.c", "deposit locks"));
            assert!(advice.contains(&loads) && advice.contains(&lock), "{level}: {advice}");
        }
        findings.iter().map(|finding| text(finding, "id").to_owned()).collect::<Vec<_>>()
    });
    assert!(ids[0] == ids[1] && ids[0][0] != ids[0][1], "{ids:?}");
}

#[test]
fn a_pasted_line_suppresses_its_finding_and_no_other() {
    let scratch = Scratch::new();
    // Without names, nothing shows that `deposit` takes the lock itself, so it has a finding too.
    for (flags, count) in [("-O2", 2), ("-O0 -s", 3)] {
        let case = Case::new("till.c").built_with(flags).built_with("-rdynamic");
        let findings = findings_of(&case, count);
        let clause = std::fs::read_to_string(&case.contract).unwrap();
        let file = scratch.write("known.contract", clause + text(&findings[0], "suppress"));
        let outcome = case.contract(file).run();
        let ids = |findings: &[Value]| -> Vec<Value> {
            findings.iter().map(|finding| finding["id"].clone()).collect()
        };
        let (mut left, mut others) = (ids(&outcome.findings()), ids(&findings[1..]));
        [&mut left, &mut others].into_iter().for_each(|ids| ids.sort_by_key(Value::to_string));
        assert_eq!(left, others, "{outcome:#?}");
        assert!(outcome.summary()["suppressed"].as_u64() >= findings[0]["count"].as_u64());
    }
}

#[test]
fn advice_names_the_users_line_and_not_a_headers() {
    for level in ["-O0", "-O2"] {
        let case = Case::new("word_counts.cpp").built_with(level);
        case.fixed().run().assert_clean();
        let finding = findings_of(&case, 1).remove(0);
        let (advice, own) =
            (text(&finding, "advice"), line_of(&case, "word_counts.cpp", "inserts"));
        assert!(advice.contains(&own) && !advice.contains(".h:"), "{level}: {advice}");
        assert_eq!(text(&finding, "function"), "count_word");
    }
}

#[test]
fn one_run_of_strtok_calls_is_one_finding() {
    let (case, finding) = misuse("fields");
    let advice = text(&finding, "advice");
    assert!(advice.starts_with("Use `strtok_r`"), "{advice}");
    assert!(advice.contains(&line_of(&case, "static_buffers.c", "last field")), "{advice}");
    assert_eq!(text(&finding, "function"), "split_fields");
}

#[test]
fn a_lock_that_would_leave_the_bug_is_not_advised() {
    let (case, finding) = misuse("year");
    let advice = text(&finding, "advice");
    assert!(advice.contains("gmtime_r") && !advice.contains("Hold"), "{advice}");
    assert!(advice.contains(&line_of(&case, "static_buffers.c", "reads the year")), "{advice}");
}

#[test]
fn a_lock_that_happened_to_be_held_is_not_named() {
    let (_, finding) = misuse("stamp");
    let advice = text(&finding, "advice");
    assert!(advice.starts_with("Use `localtime_r`") && !advice.contains("taken at"), "{advice}");
    assert_eq!(
        (text(&finding, "contract"), &finding["also"][0]),
        ("libc_tm_use", &"libc_tm_fill".into())
    );
}
