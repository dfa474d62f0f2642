//! The value of the `sql` types: what kind of statements a text holds, and none of their data.

use crate::value::Value;

/// Stands for the SQL of a call that was recorded without it, and so may have been any.
pub(crate) const UNRECORDED: &str = "unrecorded";

/// The verbs that change rows.
const CHANGES: [&str; 4] = ["INSERT", "REPLACE", "UPDATE", "DELETE"];

/// How much of some SQL was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All of it.
    Whole,
    /// The start of a text that is known to be one statement.
    StartOfStatement,
    /// The start of a text that may go on with more statements.
    StartOfScript,
}

/// The verbs of the statements in capitals, each once: `BEGIN INSERT COMMIT`. It is unreadable if
/// the part that was not read may hold the first one that changes rows.
pub fn verbs(text: &[u8], extent: Extent) -> Value {
    let mut tokens = Tokens(text);
    let mut found: Vec<String> = Vec::new();
    while let Some(first) = tokens.next() {
        // A word at the very end of a cut text may be only the start of one.
        let is_cut = |tokens: &Tokens| extent != Extent::Whole && tokens.0.is_empty();
        let verb = match first {
            b";" => continue,
            _ if is(first, "WITH") => verb_after_with(&mut tokens),
            _ => Some(first),
        };
        let Some(verb) = verb.filter(|_| !is_cut(&tokens)) else { break };
        let name = String::from_utf8_lossy(verb).to_ascii_uppercase();
        let name = if name == "END" { "COMMIT".to_owned() } else { name };
        if verb.iter().all(u8::is_ascii_alphabetic) && !found.contains(&name) {
            found.push(name);
        }
        // Most texts are one statement, whose rest then need not be read.
        if extent == Extent::StartOfStatement || !tokens.0.contains(&b';') {
            break;
        }
        skip_statement(&mut tokens, verb);
    }
    let is_known = match extent {
        Extent::Whole => true,
        Extent::StartOfStatement => !found.is_empty(),
        Extent::StartOfScript => found.iter().any(|verb| CHANGES.contains(&verb.as_str())),
    };
    if is_known { Value::text(found.join(" ")) } else { Value::Unreadable }
}

fn is(token: &[u8], word: &str) -> bool {
    token.eq_ignore_ascii_case(word.as_bytes())
}

/// The statement's own verb follows the closing parenthesis of its last common table.
fn verb_after_with<'a>(tokens: &mut Tokens<'a>) -> Option<&'a [u8]> {
    let (mut depth, mut has_closed) = (0_usize, false);
    tokens.find(|&token| {
        let is_verb = has_closed && token != b"," && !is(token, "AS");
        depth = (depth + usize::from(token == b"(")).saturating_sub(usize::from(token == b")"));
        has_closed = depth == 0 && token == b")";
        is_verb
    })
}

/// A trigger's body has statements too, which do not run when it is created.
fn skip_statement(tokens: &mut Tokens, verb: &[u8]) {
    let is_trigger = (is(verb, "CREATE") || is(verb, "EXPLAIN"))
        && tokens.clone().take(3).take_while(|&word| word != b";").any(|word| is(word, "TRIGGER"));
    while tokens.any(|token| token == b";") && is_trigger {
        if tokens.next().is_some_and(|word| is(word, "END")) {
            return;
        }
    }
}

/// Words, quoted parts and single marks, without spaces and comments.
#[derive(Clone)]
struct Tokens<'a>(&'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let is_in_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_' || *byte > 127;
        loop {
            let text = self.0.trim_ascii_start();
            self.0 = text;
            let through = |start: usize, end: &[u8]| {
                let at = text[start..].windows(end.len()).position(|window| window == end);
                at.map_or(text.len(), |at| start + at + end.len())
            };
            let (length, is_comment) = match text {
                [] => return None,
                [b'-', b'-', ..] => (through(2, b"\n"), true),
                [b'/', b'*', ..] => (through(2, b"*/"), true),
                [quote @ (b'\'' | b'"' | b'`'), ..] => (through(1, &[*quote]), false),
                [b'[', ..] => (through(1, b"]"), false),
                _ => (text.iter().take_while(|byte| is_in_word(byte)).count().max(1), false),
            };
            self.0 = &text[length..];
            if !is_comment {
                return Some(&text[..length]);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_verbs_of_statements_count() {
        for (text, expected) in [
            ("", ""),
            ("\n  insert into t values (1)", "INSERT"),
            ("/* insert */ -- delete\nSelect replace(a, ';', 'insert') from [;update]", "SELECT"),
            ("SELECT 'it''s; DELETE'; ;", "SELECT"),
            (
                "BEGIN; INSERT INTO t VALUES (1); insert into t values (2); END",
                "BEGIN INSERT COMMIT",
            ),
            ("WITH a(x) AS (SELECT (1)), replace AS (VALUES (2)) SELECT * FROM a", "SELECT"),
            ("with recursive a as (select 1) insert into t select * from a", "INSERT"),
            ("EXPLAIN INSERT INTO t VALUES (1)", "EXPLAIN"),
            (
                "CREATE TEMP TRIGGER x AFTER DELETE ON t BEGIN SELECT 1; INSERT INTO u VALUES (1); \
                 END; UPDATE t SET a = 1",
                "CREATE UPDATE",
            ),
            ("'unclosed; INSERT", ""),
            ("WITH )))", ""),
        ] {
            assert_eq!(verbs(text.as_bytes(), Extent::Whole), Value::text(expected), "{text}");
        }
    }

    #[test]
    fn a_text_that_is_cut_short_is_unreadable_unless_its_start_decides() {
        let (statement, script) = (Extent::StartOfStatement, Extent::StartOfScript);
        assert_eq!(verbs(b"SELECT a, b", statement), Value::text("SELECT"));
        assert_eq!(verbs(b"BEGIN; INSERT INTO t", script), Value::text("BEGIN INSERT"));
        for (text, extent) in [
            ("WITH a AS (SELECT", statement),
            ("/* a long comment", statement),
            ("/* */ INS", statement),
            ("SELECT a, b", script),
        ] {
            assert_eq!(verbs(text.as_bytes(), extent), Value::Unreadable, "{text}");
        }
    }
}
