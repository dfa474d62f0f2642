//! Characters that cannot be seen, or that pass for others. They come with text that is copied from
//! a web page or a PDF.

use std::ops::Range;

use super::File;
use crate::contract::zones::{Zone, is_word_part};

/// Cyrillic and Greek letters, and in the same order the Latin ones that they look like.
const LOOK_ALIKES: [(&str, &str); 2] = [
    ("аеорсухіјѕԁһԛԝАВЕКМНОРСТХУІЈЅ", "aeopcyxijsdhqwABEKMHOPCTXYIJS"),
    ("ονΑΒΕΖΗΙΚΜΝΟΡΤΥΧ\u{212a}", "ovABEZHIKMNOPTYXK"),
];

/// What an invisible character is called, if it is one.
pub(in crate::contract) fn invisible(character: char) -> Option<&'static str> {
    Some(match character {
        _ if reorders(character) => "a control of text direction",
        '\u{61c}' | '\u{200e}' | '\u{200f}' => "a mark of text direction",
        '\u{ad}' => "a soft hyphen",
        '\u{200b}' | '\u{feff}' | '\u{180e}' => "a zero-width space",
        '\u{34f}' | '\u{200c}' | '\u{200d}' | '\u{2060}'..='\u{2064}' => "a zero-width character",
        '\u{115f}' | '\u{1160}' | '\u{3164}' | '\u{ffa0}' => "a blank letter",
        '\u{fe00}'..='\u{fe0f}' | '\u{e0000}'..='\u{e01ef}' => "an invisible modifier",
        '\u{a0}' | '\u{2007}' | '\u{202f}' => "a non-breaking space",
        ' ' | '\t' | '\n' => return None,
        _ if passes_for_line_end(character) => "a line separator",
        _ if character.is_whitespace() => "an unusual space",
        _ if character.is_control() => "a control character",
        _ => return None,
    })
}

/// Whether it makes an editor show the rest of the line in another order.
fn reorders(character: char) -> bool {
    matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Some editors start a new line at these, though a comment goes on past them.
fn passes_for_line_end(character: char) -> bool {
    matches!(character, '\u{85}' | '\u{2028}' | '\u{2029}')
}

pub(super) fn check(file: &mut File) {
    for (zone, span) in file.zones() {
        let matters = |character: char| match zone {
            Zone::Comment => reorders(character) || passes_for_line_end(character),
            Zone::Quoted => true,
            // Any space is as good as another here, and DOS ended its files with the last.
            Zone::Code => !character.is_whitespace() && character != '\u{1a}',
        };
        let source = file.source;
        let mut start = span.start;
        for line in source.text[span].split_inclusive('\n') {
            let mut hidden = line.char_indices().filter(|&(_, character)| matters(character));
            if let Some((at, character)) = hidden.find(|&(_, own)| invisible(own).is_some()) {
                warn_of_invisible(file, zone, start + at, character);
            }
            if zone != Zone::Comment && !line.is_ascii() {
                check_letters(file, start..start + line.len());
            }
            start += line.len();
        }
    }
}

fn warn_of_invisible(file: &mut File, zone: Zone, at: usize, character: char) {
    let span = at..at + character.len_utf8();
    let text = &file.source.text;
    // Files that were joined keep their byte-order marks.
    if character == '\u{feff}' && text[..at].ends_with('\n') {
        return;
    }
    let effect = match zone {
        Zone::Comment => "an editor may show this line otherwise than it is read",
        Zone::Quoted => "it is part of the text, which then matches nothing that lacks it",
        Zone::Code if is_word_part(character) => "it is part of a name",
        Zone::Code => "it is read as a space, which splits a name or parts it from its `(`",
    };
    let name = invisible(character).unwrap_or_default();
    let message = format!("{name} (U+{:04X}) is hidden here; {effect}", u32::from(character));
    let hint = match character.is_whitespace() && zone == Zone::Quoted {
        true => "delete it, or type a plain space in its place",
        false => "delete it, or type the line again",
    };
    file.warn("invisible", span, message, hint.to_owned());
}

/// The ASCII character that this one is, or passes for.
fn as_ascii(character: char) -> Option<char> {
    const FULL_WIDTH_SHIFT: u32 = 0xfee0;
    match character {
        _ if character.is_ascii() => Some(character),
        '\u{ff01}'..='\u{ff5e}' => char::from_u32(u32::from(character) - FULL_WIDTH_SHIFT),
        _ => {
            let mut pairs =
                LOOK_ALIKES.iter().flat_map(|(own, latin)| own.chars().zip(latin.chars()));
            pairs.find(|&(own, _)| own == character).map(|(_, latin)| latin)
        }
    }
}

/// Warns of each word in `span` that looks like ASCII throughout, and is not.
fn check_letters(file: &mut File, span: Range<usize>) {
    let source = file.source;
    let mut start = span.start;
    for piece in source.text[span].split_inclusive(|character| !is_word_part(character)) {
        let word = piece.trim_end_matches(|character| !is_word_part(character));
        let plain: Option<String> = word.chars().map(as_ascii).collect();
        if let Some((odd, plain)) = word.chars().find(|own| !own.is_ascii()).zip(plain) {
            let message = format!(
                "`{word}` is not `{plain}`: its `{odd}` is U+{:04X}, which only looks the same",
                u32::from(odd)
            );
            file.warn("look-alike", start..start + word.len(), message, format!("type `{plain}`"));
        }
        start += piece.len();
    }
}
