//! Follows `docs/tutorial.md`: runs each of its commands, and compares what they print with the page.

use std::{path::Path, process::Command};

use crate::support::{Outcome, Scratch};

const PAGE: &str = include_str!("../../docs/tutorial.md");
const PROGRAM: &str = include_str!("../../docs/tutorial/seats.c");

#[test]
fn the_tutorial_does_what_it_says() {
    let scratch = Scratch::new();
    scratch.write("seats.c", PROGRAM);
    let mut statuses = Vec::new();
    for block in PAGE.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("c", excerpt) => assert!(PROGRAM.contains(excerpt), "not in seats.c:\n{excerpt}"),
            ("contract", text) => drop(scratch.write("seats.contract", text)),
            ("console", session) => {
                for step in format!("\n{session}").split("\n$ ").skip(1) {
                    let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
                    let last_status = statuses.last().copied().unwrap_or(0);
                    let outcome = type_in(command, last_status, &scratch);
                    assert!(
                        fits(&steady(shown), &steady(&outcome.stdout)),
                        "`{command}` printed:\n{}\nbut the page shows:\n{shown}",
                        outcome.stdout
                    );
                    statuses.push(outcome.status);
                }
            }
            (other, _) => panic!("no test runs a block of kind {other:?}"),
        }
    }
    statuses.retain(|&status| status != 0);
    assert_eq!(statuses, [66, 1, 1], "only `run`, `replay` and `check` of the bug may fail");
}

/// Runs a command as a terminal would, with both its streams in one. The test is root already.
fn type_in(command: &str, last_status: i32, scratch: &Scratch) -> Outcome {
    let built = Path::new(env!("CARGO_BIN_EXE_contractmon")).parent().unwrap();
    let path = format!("{}:{}", built.display(), std::env::var("PATH").unwrap());
    let script =
        format!("exec 2>&1; (exit {last_status}); {}", command.trim_start_matches("sudo "));
    let mut shell = Command::new("sh");
    shell.args(["-c", &script]).current_dir(scratch.path(""));
    Outcome::of(shell.env("PATH", path).env_remove("RUST_LOG"))
}

/// The text without what differs from run to run: addresses, thread ids, the count of events, and
/// the widths of columns.
fn steady(text: &str) -> String {
    let words: Vec<&str> = text.split_whitespace().collect();
    let steady_word = |(position, word): (usize, &&str)| {
        let is_id = position > 0 && words[position - 1] == "thread";
        if is_id || words.get(position + 1) == Some(&"events,") {
            return "N".to_owned();
        }
        match word.split_once("0x") {
            Some((before, digits)) => {
                format!(
                    "{before}{}",
                    digits.trim_start_matches(|own: char| own.is_ascii_hexdigit())
                )
            }
            None if word.starts_with("---") => "-".to_owned(),
            None => (*word).to_owned(),
        }
    };
    words.iter().enumerate().map(steady_word).collect::<Vec<_>>().join(" ")
}

/// Whether `printed` is `shown`, in which each `...` stands for any text.
fn fits(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return shown == printed };
    printed.strip_prefix(start).is_some_and(|printed| {
        (0..=printed.len()).filter_map(|skip| printed.get(skip..)).any(|tail| fits(rest, tail))
    })
}
