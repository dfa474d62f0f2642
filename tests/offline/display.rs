//! How the text and SARIF reports look.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use serde_json::{Value, json};

use crate::support::{Outcome, Scratch, contractmon};

const CONTRACT: &str = "contract sale: has(K) take(K) <- put(K);\n";
const SOURCE: &str = "void sell(void) {\n\tif (has(key)) // \x1b[2J\n\t\ttake(key);\n}\n";

fn own(function: &str, file: impl AsRef<Path>, line: u32) -> Value {
    let file = file.as_ref();
    json!({"function": function, "file": file, "line": line, "module": "/opt/shop", "offset": line})
}

fn nameless(module: &str, offset: u32, is_system: bool) -> Value {
    json!({"module": module, "build_id": "ab12", "offset": offset, "system": is_system})
}

/// A trace of one violation on `key`, in which every call has these callers.
fn stage(scratch: &Scratch, key: &str, frames: &[Value]) {
    let mut events = vec![
        json!({"format": "contractmon-trace", "version": 1}),
        json!({"op": "stack", "site": 1, "frames": frames}),
    ];
    for (tid, name) in [(1, "has"), (2, "put"), (1, "take")] {
        events.push(json!({"tid": tid, "op": "enter", "fn": name, "args": [key], "site": 1}));
        events.push(json!({"tid": tid, "op": "exit", "fn": name, "ret": 0}));
    }
    scratch.write("t.jsonl", String::from_iter(events.iter().map(|event| format!("{event}\n"))));
    scratch.write("c.contract", CONTRACT);
}

fn replay(scratch: &Scratch, flags: &[&str]) -> Outcome {
    let mut command = contractmon();
    command.args(["replay", "-c", "c.contract", "t.jsonl"]).args(flags);
    Outcome::of(command.current_dir(scratch.path("")).env_remove("SUDO_UID"))
}

fn report(key: &str, frames: &[Value]) -> String {
    let scratch = Scratch::new();
    stage(&scratch, key, frames);
    let outcome = replay(&scratch, &[]);
    outcome.assert_says(1, &[]);
    outcome.stdout
}

fn left_column(report: &str) -> Vec<&str> {
    report.lines().filter_map(|line| Some(line.split_once('|')?.0)).collect()
}

#[test]
fn the_users_frames_are_shown_and_the_systems_are_counted() {
    let mut header = own("_M_find", "/usr/include/c++/12/bits/stl_tree.h", 2464);
    header["system"] = true.into();
    let libc = |offset| nameless("/lib/libc.so.6", offset, true);
    let (sell, serve) = (own("sell", "/src/a.cpp", 8), own("serve", "/src/a.cpp", 20));
    let report = report("k", &[header.clone(), header, sell, serve, libc(1)]);
    let rows: Vec<_> = left_column(&report).iter().map(|row| row.trim()).skip(2).take(5).collect();
    let expected = [
        "has(\"k\") = 0",
        "(2 system frames in stl_tree.h)",
        "at a.cpp:8 in sell",
        "from a.cpp:20 in serve",
        "(1 system frame in libc.so.6)",
    ];
    assert_eq!(rows, expected, "{report}");
    for words in ["to dismiss: suppress sale", "\n  id: ", "1 target, 1 spoiler: VIOLATED"] {
        assert!(report.contains(words), "no {words:?} in {report}");
    }
    assert!(!report.contains("no symbols") && !report.contains('\x1b'), "{report}");
}

#[test]
fn a_stack_with_no_frame_of_the_users_is_shown_in_part_and_symbols_are_asked_for_once() {
    let frames = Vec::from_iter((1..=8).map(|offset| nameless("/usr/bin/shop", offset, true)));
    let report = report("k", &frames);
    for words in ["at shop+0x1", "from shop+0x5", "(3 system frames in shop)"] {
        assert!(report.contains(words), "no {words:?} in {report}");
    }
    for words in ["no symbols: /usr/bin/shop (build id ab12)", "-dbgsym", "DEBUGINFOD_URLS"] {
        assert_eq!(report.matches(words).count(), 1, "{words:?} in {report}");
    }
}

#[test]
fn columns_line_up_with_wide_and_combining_characters() {
    let cells = |character| match character {
        '\u{301}' => 0,
        '\u{3000}'.. => 2,
        _ => 1,
    };
    for key in ["梨と林檎", &"梨".repeat(90)] {
        let report = report(key, &[own("売る", "/src/cafe\u{301}.c", 8)]);
        let widths = left_column(&report).into_iter().map(|row| row.chars().map(cells).sum());
        let widths: Vec<usize> = widths.collect();
        assert!(widths.len() > 8 && widths.iter().all(|width| *width == widths[0]), "{report}");
        assert!(widths[0] < 105, "{report}");
    }
}

#[test]
fn a_long_name_breaks_between_its_parts() {
    let parts =
        ["warehouse_management", "ReplenishmentScheduler", "recompute_every_shelf_threshold"];
    let report = report("k", &[own(&parts.join("::"), "/src/a.cpp", 8)]);
    let rows = left_column(&report);
    assert!(rows.iter().all(|row| row.len() < 60), "{report}");
    assert!(parts.iter().all(|part| rows.iter().any(|row| row.contains(part))), "{report}");
}

#[test]
fn a_source_line_is_quoted_and_escaped_where_the_file_is_fit_to_show() {
    let scratch = Scratch::new();
    let quotes = |path: &Path, line| {
        stage(&scratch, "k", &[own("sell", path, line)]);
        let outcome = replay(&scratch, &[]);
        outcome.assert_says(1, &["no lock seen held"]);
        assert!(!outcome.stdout.contains('\x1b'));
        outcome.stdout.contains(r"> if (has(key)) // \u{1b}[2J")
    };
    let source = scratch.write("sell.c", SOURCE);
    assert!(quotes(&source, 2) && quotes(Path::new("sell.c"), 2));
    assert!(!quotes(&source, 0) && !quotes(&source, u32::MAX));

    let notes = scratch.write("notes.txt", SOURCE);
    symlink(&notes, scratch.path("link.c")).unwrap();
    Outcome::of(Command::new("mkfifo").arg(scratch.path("pipe.c"))).assert_says(0, &[]);
    let huge = fs::File::options().write(true).open(scratch.write("huge.c", SOURCE)).unwrap();
    huge.set_len(1 << 36).unwrap();
    scratch.write("binary.c", format!("{SOURCE}\0"));
    fs::set_permissions(scratch.write("private.c", SOURCE), PermissionsExt::from_mode(0o600))
        .unwrap();
    for name in ["notes.txt", "link.c", "pipe.c", "huge.c", "binary.c", "absent.c"] {
        assert!(!quotes(&scratch.path(name), 2), "{name}");
    }
    assert!(quotes(&scratch.path("private.c"), 2), "it is the user's own");
}

#[test]
fn suppressed_violations_are_counted_in_the_summary() {
    let scratch = Scratch::new();
    stage(&scratch, "k", &[own("sell", "/src/a.c", 8)]);
    let shown = replay(&scratch, &[]).stdout;
    let line = shown.lines().find_map(|line| line.strip_prefix("  to dismiss: ")).unwrap();
    scratch.write("c.contract", format!("{CONTRACT}{line}\n"));
    let outcome = replay(&scratch, &[]);
    outcome.assert_says(0, &["summary: 0 findings"]);
    assert_eq!(outcome.stdout.matches("; 1 violation suppressed").count(), 2, "{outcome:#?}");
}

/// The log's one run, which has all that GitHub's code scanning requires.
fn sarif(scratch: &Scratch) -> Value {
    let log: Value = serde_json::from_str(&replay(scratch, &["--format=sarif"]).stdout).unwrap();
    assert_eq!(log["version"], "2.1.0");
    let run = &log["runs"][0];
    let has_text = |value: &Value| value.as_str().is_some_and(|text| !text.is_empty());
    for result in run["results"].as_array().unwrap() {
        let rules = run["tool"]["driver"]["rules"].as_array().unwrap();
        let rule = rules.iter().find(|rule| rule["id"] == result["ruleId"]).unwrap();
        for part in ["shortDescription", "fullDescription"] {
            assert!((1..=1024).contains(&rule[part]["text"].as_str().unwrap().len()), "{rule}");
        }
        assert!(has_text(&rule["help"]["text"]) && has_text(&result["message"]["text"]));
        assert!(has_text(&result["partialFingerprints"]["primaryLocationLineHash"]));
        let place = &result["locations"][0]["physicalLocation"];
        assert!(has_text(&place["artifactLocation"]["uri"]), "{place}");
        for field in ["startLine", "startColumn", "endLine", "endColumn"] {
            assert!(place["region"][field].as_u64().unwrap() > 0, "{place}");
        }
    }
    run.clone()
}

#[test]
fn sarif_places_a_finding_at_the_users_line_or_else_somewhere_valid() {
    let scratch = Scratch::new();
    let inside = own("sell", scratch.path("build/../src/a b.c"), 8);
    for (frames, uri, line) in [
        (vec![nameless("/lib/libc.so.6", 1, true), inside], "src/a%20b.c", 8),
        (vec![own("sell", "/elsewhere/a.c", 8)], "file:///elsewhere/a.c", 8),
        (vec![nameless("/opt/shop", 1, false)], "file:///opt/shop", 1),
        (vec![], "c.contract", 1),
    ] {
        stage(&scratch, "k", &frames);
        let result = &sarif(&scratch)["results"][0];
        let place = &result["locations"][0]["physicalLocation"];
        assert_eq!(place["artifactLocation"]["uri"], uri);
        assert_eq!(place["region"]["startLine"], line);
        assert_eq!(result["stacks"][0]["frames"].as_array().map_or(0, Vec::len), frames.len());
        assert_eq!(result["codeFlows"][0]["threadFlows"][1]["locations"][0]["executionOrder"], 2);
        let id = replay(&scratch, &["--format=json"]).findings()[0]["id"].clone();
        assert_eq!(result["partialFingerprints"]["primaryLocationLineHash"], id);
    }
}

#[test]
fn sarif_bounds_a_long_clause_and_tells_of_those_that_are_not_clean() {
    let scratch = Scratch::new();
    stage(&scratch, "k", &[]);
    let others = String::from_iter((0..40).map(|n| format!(" | put_in_quite_another_way_{n}(K)")));
    let idle = "contract idle: x(K) y(K) <- z(K);";
    scratch.write("c.contract", format!("contract sale: has(K) take(K) <- put(K){others}; {idle}"));
    let run = sarif(&scratch);
    assert_eq!(run["results"][0]["level"], "error");
    let note = &run["invocations"][0]["toolExecutionNotifications"][0];
    assert_eq!(note["message"]["text"], "idle is not_run: no target ran.");

    let trace = fs::read_to_string(scratch.path("t.jsonl")).unwrap();
    scratch.write("t.jsonl", trace + "{\"op\":\"unchecked\",\"reason\":\"as told\"}\n");
    let note = &sarif(&scratch)["invocations"][0]["toolExecutionNotifications"][0];
    assert_eq!(note["level"], "warning");
    assert_eq!(note["message"]["text"], "idle is inconclusive: as told.");
}
