//! How violations fold into findings, and what is advised.

use std::sync::Arc;

use contractmon::{
    analysis::Analysis,
    contract::Contracts,
    detect::{Evidence, Options},
    report::{Finding, Verdict},
    trace::Reader,
};
use serde_json::{Value, json};

const UPDATE: &str = "contract update: get(P) set(P) <- set(P);";
const TOKENS: &str = "contract tokens: next(P) next(P) <- next(P);";

/// A trace in the making. A stack is written innermost first, as `load:3 < refund:10`. A frame
/// that starts with `~` is inlined, one with `!` is the system's, and a bare number is the address
/// of one with no name. A stack in brackets gives only the call's location.
#[derive(Clone, Default)]
struct Trace {
    lines: Vec<Value>,
    stacks: Vec<String>,
    /// Moves every line, address and directory, as a rebuild does.
    shift: u64,
}

impl Trace {
    fn frame(&self, text: &str) -> Value {
        let module = format!("/build{}/shop", self.shift);
        let Some((name, line)) = text.trim_start_matches(['~', '!']).rsplit_once(':') else {
            return json!({"module": module, "offset": text.parse::<u64>().unwrap()});
        };
        let (name, file) = name.split_once('@').unwrap_or((name, "shop.c"));
        let line = line.parse::<u64>().unwrap() + self.shift;
        json!({
            "function": name, "file": format!("/src{}/{file}", self.shift), "line": line,
            "module": module, "build_id": format!("{:02x}", self.shift), "offset": line * 16,
            "inlined": text.starts_with('~'), "system": text.contains('!'),
        })
    }

    fn site(&mut self, stack: &str) -> usize {
        if let Some(site) = self.stacks.iter().position(|known| known == stack) {
            return site;
        }
        let site = self.stacks.len();
        self.stacks.push(stack.to_owned());
        let frames: Vec<Value> =
            stack.trim_matches(['[', ']']).split(" < ").map(|text| self.frame(text)).collect();
        let at = &frames[0];
        let address = format!("shop+{:#x}", at["offset"].as_u64().unwrap());
        let location = json!({
            "function": at["function"], "file": at["file"], "line": at["line"], "address": address,
        });
        self.lines.push(json!({"op": "site", "site": site, "location": location}));
        if !stack.starts_with('[') {
            self.lines.push(json!({"op": "stack", "site": site, "frames": frames}));
        }
        site
    }

    fn call(mut self, tid: u32, function: &str, stack: &str) -> Self {
        let site = self.site(stack);
        self.lines.extend([
            json!({"tid": tid, "op": "enter", "fn": function, "args": [1], "site": site}),
            json!({"tid": tid, "op": "exit", "fn": function, "ret": 1}),
        ]);
        self
    }

    fn lock(mut self, tid: u32, stack: &str, shared: bool) -> Self {
        let site = self.site(stack);
        self.lines
            .push(json!({"tid": tid, "op": "acquire", "lock": 77, "shared": shared, "site": site}));
        self
    }

    fn unlock(mut self, tid: u32) -> Self {
        self.lines.push(json!({"tid": tid, "op": "release", "lock": 77}));
        self
    }

    /// A `get` and a `set` through wrappers, from two lines of `function`.
    fn update(self, tid: u32, function: &str, line: u32) -> Self {
        self.call(tid, "get", &format!("load:1 < {function}:{line} < work:9{line}")).call(
            tid,
            "set",
            &format!("store:2 < {function}:{} < work:9{line}", line + 1),
        )
    }

    /// A `set` that belongs to no target.
    fn reset(self) -> Self {
        self.call(9, "set", "store:2 < reset:50 < admin:60")
    }

    fn analyse_with(&self, contracts: &str, baseline: &[String]) -> Analysis {
        let contracts = Contracts::from_text(contracts).unwrap();
        let mut analysis = Analysis::new(Arc::new(contracts), Options::default());
        analysis.findings.set_baseline(baseline.to_vec());
        let header = json!({"format": "contractmon-trace", "version": 1});
        let text: String =
            [&header].into_iter().chain(&self.lines).map(|line| format!("{line}\n")).collect();
        Reader::default().read(text.as_bytes(), &mut |event| analysis.apply(event)).unwrap();
        analysis.finish();
        analysis
    }

    /// Checks, of each finding, that its `suppress` line and its id each dismiss it.
    #[track_caller]
    fn findings(&self, contracts: &str) -> Vec<Finding> {
        let findings = self.analyse_with(contracts, &[]).findings.all().to_vec();
        let total: u64 = findings.iter().map(|finding| finding.count).sum();
        let lines: String = findings.iter().map(|finding| finding.suppress.clone()).collect();
        let ids: Vec<String> = findings.iter().map(|finding| finding.id.clone()).collect();
        for dismissed in [
            self.analyse_with(&format!("{contracts}{lines}"), &[]),
            self.analyse_with(contracts, &ids),
        ] {
            let summary = dismissed.summary();
            assert_eq!((summary.findings, summary.suppressed), (0, total), "{lines} {ids:?}");
            assert!(summary.contracts.iter().all(|own| own.observed + own.predicted == 0));
        }
        findings
    }

    #[track_caller]
    fn only_finding(&self, contracts: &str) -> Finding {
        let findings = self.findings(contracts);
        assert_eq!(findings.len(), 1, "{findings:#?}");
        findings[0].clone()
    }
}

fn trace() -> Trace {
    Trace::default()
}

fn functions(findings: &[Finding]) -> Vec<&str> {
    let mut names: Vec<_> =
        findings.iter().map(|finding| finding.function.as_deref().unwrap_or("?")).collect();
    names.sort_unstable();
    names
}

#[test]
fn two_bugs_behind_one_wrapper_are_two_findings() {
    let findings = trace().reset().update(1, "refund", 10).update(1, "fee", 20).findings(UPDATE);
    assert_eq!(functions(&findings), ["fee", "refund"]);
    assert_eq!(
        findings[0].advice,
        "Hold one lock from get at shop.c:10 to set at shop.c:11 in refund, and the same lock \
         around set at shop.c:50 in reset."
    );
}

#[test]
fn a_wrapper_that_makes_both_calls_is_looked_through() {
    let both = |trace: Trace, function: &str| {
        trace.call(1, "get", &format!("access:1 < {function}:10 < work:90")).call(
            1,
            "set",
            &format!("access:2 < {function}:11 < work:90"),
        )
    };
    let findings = both(both(trace().reset(), "refund"), "fee").findings(UPDATE);
    assert_eq!(functions(&findings), ["fee", "refund"]);
}

#[test]
fn a_function_that_holds_its_lock_is_not_blamed_for_one_that_does_not() {
    let deposit = |trace: Trace| {
        trace.lock(2, "deposit:29 < work:930", false).update(2, "deposit", 30).unlock(2)
    };
    let careless = |trace: Trace| trace.update(1, "refund", 10).update(1, "fee", 20);
    let findings = careless(deposit(trace())).findings(UPDATE);
    assert_eq!(functions(&findings), ["fee", "refund"]);
    for finding in &findings {
        assert!(finding.advice.contains("lock 77 (taken at shop.c:29)"), "{}", finding.advice);
        assert_eq!(finding.target.tid, 1);
    }
    let reversed = deposit(trace().update(1, "refund", 10)).only_finding(UPDATE);
    assert_eq!(reversed.id, findings[0].id);
}

#[test]
fn a_lock_is_not_named_if_it_is_for_reading_or_a_callers() {
    for (taker, shared) in
        [("refund:9 < work:910", true), ("work:909", false), ("[work:909]", false)]
    {
        let locked = trace().reset().lock(1, taker, shared).update(1, "refund", 10).unlock(1);
        let advice = locked.only_finding(UPDATE).advice;
        assert!(advice.starts_with("Hold one lock from get") && !advice.contains("77"), "{advice}");
    }
}

#[test]
fn a_loop_is_one_finding_with_or_without_stacks_and_names() {
    for stack in [
        |line| format!("split:{line} < work:90"),
        |line| format!("token:1 < split:{line} < work:90"),
        |line| format!("[split:{line}]"),
        |line| format!("{line} < 90"),
        |line| format!("[{line}]"),
    ] as [fn(u32) -> String; 5]
    {
        let run = |trace: Trace, tid| {
            [13, 13, 10, 11, 12, 13]
                .into_iter()
                .fold(trace, |trace, line| trace.call(tid, "next", &stack(line)))
        };
        let finding = run(run(trace(), 1), 2).only_finding(TOKENS);
        if let Some(function) = finding.function {
            assert_eq!(function, "split");
            let lines = "from next at shop.c:10 to next at shop.c:13";
            assert!(finding.advice.contains(lines), "{}", finding.advice);
        }
    }
}

#[test]
fn stacks_that_are_short_or_missing_join_the_finding_and_do_not_replace_its_example() {
    let whole = |trace: Trace| trace.update(1, "refund", 10);
    let id = whole(trace().reset()).only_finding(UPDATE).id;
    for [load, store] in
        [["[load:1]", "[store:2]"], ["load:1", "store:2"], ["load:1 < refund:10", "[store:2]"]]
    {
        let short = |trace: Trace| trace.call(1, "get", load).call(1, "set", store);
        for both in [short(whole(trace().reset())), whole(short(trace().reset()))] {
            let finding = both.only_finding(UPDATE);
            assert_eq!((&finding.id, finding.count), (&id, 2));
            assert!(finding.target.calls.iter().all(|call| call.stack.len() == 3));
        }
    }
}

#[test]
fn the_strongest_evidence_is_the_example() {
    let observed = trace().reset().update(1, "refund", 10).call(1, "get", "[load:1]");
    let finding = observed.reset().call(1, "set", "[store:2]").only_finding(UPDATE);
    assert_eq!((finding.evidence, finding.observed), (Evidence::Observed, 1));
    assert!(finding.advice.contains("shop.c:11 in refund"), "{}", finding.advice);
}

#[test]
fn the_id_survives_a_rebuild() {
    let id = trace().reset().update(1, "refund", 10).only_finding(UPDATE).id;
    // Users have this in their baselines.
    assert_eq!(id, "5ad34bce6c5f0a22");
    let rebuilt = || Trace { shift: 7, ..trace() }.call(8, "set", "other:70 < admin:61");
    for [load, store] in [
        ["~load:1 < ~refund:10 < work:90", "~store:2 < ~refund:11 < work:90"],
        ["refund.constprop.0:10 < main:80", "refund.constprop.0.cold:11 < main:80"],
        [
            "!get_inner:5 < refund::h0123456789abcdef:10 < work:90",
            "refund::h0123456789abcdef:11 < work:90",
        ],
        // The `set` is a tail call.
        ["refund:10 < work:90", "work:90"],
        ["[refund:10]", "[refund:11]"],
    ] {
        let finding = rebuilt().call(1, "get", load).call(1, "set", store).only_finding(UPDATE);
        assert_eq!(finding.id, id, "{load}");
    }
}

#[test]
fn namesakes_in_two_files_are_two_findings() {
    let (one, other) = ("flush@a.c", "flush@b.c");
    let ids = |first, second| {
        let findings = trace().reset().update(1, first, 10).update(1, second, 20).findings(UPDATE);
        findings.into_iter().map(|finding| finding.id).collect::<Vec<_>>()
    };
    let (forwards, backwards) = (ids(one, other), ids(other, one));
    assert!(forwards[0] != forwards[1] && forwards.iter().eq(backwards.iter().rev()));
}

#[test]
fn a_serial_pair_is_one_finding_in_either_order() {
    let contract = "serial list: writes add(L) | remove(L);";
    let add = |trace: Trace| trace.call(1, "add", "!insert:5 < produce:10 < work:90");
    let remove = |trace: Trace| trace.call(2, "remove", "!erase:6 < consume:20 < work:91");
    let forwards = add(remove(add(trace()))).only_finding(contract);
    let backwards = remove(add(remove(trace()))).only_finding(contract);
    assert_eq!((forwards.id, forwards.function), (backwards.id, backwards.function));
    assert!(forwards.advice.contains("add at shop.c:10 in produce"), "{}", forwards.advice);
}

#[test]
fn clauses_fold_only_if_they_are_about_the_same_state() {
    let calls = trace().reset().update(1, "refund", 10);
    let serial = "serial access: writes set(P) reads get(P) { advice \"Use add\"; }";
    let direct =
        trace().reset().call(1, "get", "refund:10 < work:90").call(1, "set", "refund:11 < work:90");
    let folded = direct.findings(&format!("{UPDATE}{serial}"));
    let folded = folded.iter().find(|finding| finding.contract == "update").unwrap();
    assert_eq!(folded.also, ["access"]);
    assert!(folded.advice.starts_with("Use add. "), "{}", folded.advice);
    let reordered = direct.findings(&format!("{serial}{UPDATE}"));
    assert!(reordered.iter().any(|finding| finding.id == folded.id && finding.also == folded.also));

    let unrelated = "contract other: get(P) set(P) <- clear(P);";
    let both = calls.call(9, "clear", "admin:61").findings(&format!("{UPDATE}{unrelated}"));
    assert_eq!(functions(&both), ["refund", "refund"]);
}

#[test]
fn a_glob_is_tried_on_every_frame_of_both_sides() {
    let calls = trace().reset().update(1, "shop::Cart<int>::refund(int)@cart.cc", 10);
    for (glob, is_suppressed) in [
        ("shop::Cart::refund", true),
        ("*<int>::refund(int)", true),
        ("cart.cc", true),
        ("/src0/*", true),
        ("shop", true),
        ("work", true),
        ("adm?n", true),
        ("art.cc", false),
        ("fee", false),
    ] {
        let contracts = format!("{UPDATE} suppress update in \"{glob}\" because \"known\";");
        let clause = calls.analyse_with(&contracts, &[]).summary().contracts.remove(0);
        let expected =
            if is_suppressed { (Verdict::Clean, 1, 0) } else { (Verdict::Violated, 0, 1) };
        assert_eq!((clause.verdict, clause.suppressed, clause.predicted), expected, "{glob}");
    }
}

#[test]
fn suppressing_one_bug_leaves_the_other_behind_the_same_wrapper() {
    let calls = trace().reset().update(1, "refund", 10).update(1, "fee", 20);
    let calls = calls.call(1, "get", "[load:1]").call(1, "set", "[store:2]");
    let refund = &calls.findings(UPDATE)[0];
    for left in [
        calls.analyse_with(&format!("{UPDATE}{}", refund.suppress), &[]),
        calls.analyse_with(UPDATE, std::slice::from_ref(&refund.id)),
    ] {
        assert_eq!(functions(left.findings.all()), ["fee"]);
        assert_eq!((left.findings.all()[0].count, left.summary().suppressed), (2, 1));
    }
}

#[test]
fn a_spoiler_that_has_lost_its_callers_stays_suppressed() {
    let calls = trace().call(9, "set", "clear:3 < admin:60").update(1, "refund", 10);
    let contracts = format!("{UPDATE} suppress update in admin because \"known\";");
    let summary = calls.call(9, "set", "clear:3").analyse_with(&contracts, &[]).summary();
    assert_eq!((summary.findings, summary.suppressed), (0, 2));
}

#[test]
fn the_suppress_line_works_whatever_the_names() {
    let contract = "contract \"an odd; name\": get(P) set(P) <- set(P);";
    for name in [
        "operator\"\" _x(char)",
        "T::operator*()",
        "a”b\n\u{1b}c",
        "_",
        "größe",
        "{{closure}}",
        "<T as U>::f",
        "#;",
    ] {
        trace().reset().update(1, name, 10).only_finding(contract);
    }
}

#[test]
fn a_clause_that_is_switched_off_is_not_clean() {
    let contracts = format!("{UPDATE} suppress update because \"known\";");
    let summary = trace().reset().update(1, "refund", 10).analyse_with(&contracts, &[]).summary();
    let clause = &summary.contracts[0];
    assert_eq!(
        (summary.findings, clause.verdict, clause.is_suppressed),
        (0, Verdict::Inconclusive, true)
    );
    assert_eq!(clause.reason.as_deref(), Some("it is suppressed: known"));
}
