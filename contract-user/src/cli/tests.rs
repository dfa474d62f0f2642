//! Keeps the examples in `--help` true.

use clap::CommandFactory;

use super::Command;

/// The command lines under "Example:" in a command's help.
fn examples(command: &mut clap::Command) -> Vec<String> {
    let help = command.render_help().to_string();
    let lines = help.lines().skip_while(|line| *line != "Example:").skip(1);
    lines.take_while(|line| !line.is_empty()).map(|line| line.trim().to_owned()).collect()
}

/// The subcommand that a valid command line runs.
fn subcommand_of(example: &str) -> String {
    assert!(example.starts_with("contractmon "), "not a command line: {example}");
    let parsed = Command::command().try_get_matches_from(example.split_whitespace());
    let parsed = parsed.unwrap_or_else(|error| panic!("{example}: {error}"));
    parsed.subcommand_name().unwrap_or_default().to_owned()
}

#[test]
fn every_subcommand_has_an_example_of_itself_that_parses() {
    for subcommand in Command::command().get_subcommands_mut() {
        let examples = examples(subcommand);
        assert!(!examples.is_empty(), "`{}` has no example", subcommand.get_name());
        for example in examples {
            assert_eq!(subcommand_of(&example), subcommand.get_name());
        }
    }
}

#[test]
fn the_first_help_has_an_example_that_parses() {
    let examples = examples(&mut Command::command());
    assert_eq!(examples.iter().map(|line| subcommand_of(line)).collect::<Vec<_>>(), ["run"]);
}
