//! Numbers and strings that C reads in another way.

use super::File;
use crate::contract::{
    syntax::Named,
    zones::{Zone, last_word},
};

/// The value of an integer as C spells it, such as `(-1)`, `0100`, `0x10UL` or `(1 << 4)`.
pub fn c_integer(text: &str) -> Option<i128> {
    let text =
        text.trim_matches(|character: char| character.is_whitespace() || "()".contains(character));
    if let Some((value, shift)) = text.split_once("<<").filter(|(_, shift)| !shift.contains('<')) {
        let shift = u32::try_from(c_integer(shift)?).ok().filter(|shift| *shift < 64)?;
        return c_integer(value)?.checked_mul(1 << shift);
    }
    let (sign, digits) = text.strip_prefix('-').map_or((1, text), |digits| (-1, digits));
    let digits = digits.trim_end_matches(['u', 'U', 'l', 'L']);
    let (radix, digits) = match digits.get(..2) {
        Some("0x" | "0X") => (16, &digits[2..]),
        Some("0b" | "0B") => (2, &digits[2..]),
        _ if digits.starts_with('0') => (8, digits),
        _ => (10, digits),
    };
    Some(sign * i128::from(u64::from_str_radix(digits, radix).ok()?))
}

pub(super) fn check(file: &mut File) {
    check_octal(file);
    let source = file.source;
    for (_, span) in file.zones().into_iter().filter(|(zone, _)| *zone == Zone::Quoted) {
        let text = &source.text[span.clone()];
        let is_escape =
            |&(at, _): &(usize, &str)| text[at + 1..].starts_with(['n', 't', 'r', '0', 'x', '\\']);
        if let Some((at, _)) = text.match_indices('\\').find(is_escape)
            && last_word(file.code[..span.start].trim_end_matches([' ', '"', '“'])) != "include"
        {
            let message =
                format!("`{}` is two characters: strings have no escapes", &text[at..at + 2]);
            let hint = "write the character itself, or take the string in a variable and test that \
                        with `where S matches \"GLOB\"`, in which `?` fits any character";
            file.warn("escape", span.start + at..span.start + at + 2, message, hint.to_owned());
        }
    }
}

/// A leading zero means octal, but a number that cannot be octal has always been read as decimal.
fn check_octal(file: &mut File) {
    let is_odd = |word: &str| {
        word.starts_with('0')
            && word.contains(['8', '9'])
            && word.chars().all(|digit| digit.is_ascii_digit() || digit == '_')
    };
    let odd = file.words_in(0..file.code.len()).filter(|span| is_odd(&file.code[span.clone()]));
    for span in odd.collect::<Vec<_>>() {
        let word = &file.code[span.clone()];
        let decimal = word.trim_start_matches(['0', '_']);
        let message = format!("`{word}` is read as decimal, since 8 and 9 are no octal digits");
        let hint = format!("write `{decimal}`, or mend the digits: a leading zero means octal");
        file.warn("not-octal", span, message, hint);
    }
}

pub(super) fn check_library(file: &mut File, glob: &Named) {
    if glob.text.starts_with('~') {
        let message = "`~` is not expanded, so this fits no library".to_owned();
        let hint = "give the whole path, or the file's name alone".to_owned();
        file.warn("tilde", glob.place.span.clone(), message, hint);
    }
}
