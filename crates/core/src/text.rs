//! Text that comes from outside: files as editors save them, and strings from the watched program.

use std::borrow::Cow;

/// A file that is not text in any encoding that [`decode`] reads.
#[derive(Debug, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct EncodingError {
    /// The first bad line, counting from 1.
    pub line: usize,
    /// The encoding that the file seemed to have.
    pub encoding: &'static str,
}

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    let text = match bytes {
        [_, _, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            invalid(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]), "UTF-8")
        }),
    }?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// As [`decode`], for a file in which `#` starts a comment unless it is between two of `quotes`.
/// Comments may be in Latin-1, as old editors save them, since nothing depends on what they say.
pub fn decode_with_comments(bytes: &[u8], quotes: &[char]) -> Result<String, EncodingError> {
    match decode(bytes) {
        Err(EncodingError { encoding: "UTF-8", .. }) => {}
        other => return other,
    }
    let (mut text, mut open_quote, mut is_comment) = (String::new(), None, false);
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let plain = if matches!(character, '“' | '”') { '"' } else { character };
            match plain {
                '\n' | '\r' => (open_quote, is_comment) = (None, false),
                _ if is_comment => {}
                _ if open_quote == Some(plain) => open_quote = None,
                _ if open_quote.is_some() => {}
                '#' => is_comment = true,
                _ => open_quote = quotes.contains(&plain).then_some(plain),
            }
        }
        text.push_str(chunk.valid());
        if !is_comment && !chunk.invalid().is_empty() {
            return Err(invalid(&text.replace("\r\n", "\n").replace('\r', "\n"), "UTF-8"));
        }
        // Windows has signs where Latin-1 has control characters.
        let shown =
            |&byte: &u8| if byte < 0xa0 { char::REPLACEMENT_CHARACTER } else { byte.into() };
        text.extend(chunk.invalid().iter().map(shown));
    }
    decode(text.as_bytes())
}

fn invalid(before: &str, encoding: &'static str) -> EncodingError {
    EncodingError { line: before.matches('\n').count() + 1, encoding }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    collect(characters, rest, "UTF-16")
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, EncodingError> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

fn collect(
    characters: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &'static str,
) -> Result<String, EncodingError> {
    let mut text = String::new();
    for character in characters {
        text.push(character.ok_or_else(|| invalid(&text, encoding))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(invalid(&text, encoding)) }
}

/// Whether it could move a terminal's cursor, change its colours or reorder its text.
pub fn is_unprintable(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes the unprintable characters.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    let mut escaped = String::new();
    for character in text.chars() {
        if is_unprintable(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped.into()
}

/// Up to three of `candidates` that look most like `wanted`, best first.
pub fn near_matches<T: AsRef<str>>(
    wanted: &str,
    candidates: impl IntoIterator<Item = T>,
) -> Vec<String> {
    const CLOSE_ENOUGH: f64 = 0.6;
    let wanted = wanted.to_lowercase();
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        if candidate.ends_with(&format!("::{wanted}")) {
            1.0
        } else if candidate.len().abs_diff(wanted.len()) > wanted.len() / 2 + 1 {
            0.0
        } else {
            strsim::normalized_damerau_levenshtein(&wanted, &candidate)
        }
    };
    let mut scored: Vec<(f64, String)> = candidates
        .into_iter()
        .map(|candidate| (likeness(candidate.as_ref()), candidate))
        .filter(|(score, _)| *score >= CLOSE_ENOUGH)
        .map(|(score, candidate)| (score, candidate.as_ref().to_owned()))
        .collect();
    scored.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
    scored.dedup();
    scored.into_iter().take(3).map(|(_, name)| name).collect()
}

/// "did you mean ...?", if anything is near.
pub fn suggestion<T: AsRef<str>>(
    wanted: &str,
    candidates: impl IntoIterator<Item = T>,
) -> Option<String> {
    let near = near_matches(wanted, candidates);
    (!near.is_empty()).then(|| format!("did you mean `{}`?", printable(&near.join("`, `"))))
}
