//! Lines of text as a terminal shows them: their colour, their width, and where they may break.

use anstyle::{AnsiColor, Style};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::text::printable;

pub(super) const PLAIN: Style = Style::new();
pub(super) const STRONG: Style = Style::new().bold();
pub(super) const FAINT: Style = Style::new().dimmed();
pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(super) const DOUBTFUL: Style = AnsiColor::Yellow.on_default().bold();
pub(super) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(super) const PLACE: Style = AnsiColor::Cyan.on_default();

/// A line is broken between words to fit this many cells.
pub(super) const USUAL_WIDTH: usize = 56;
/// One long word widens the column, but only this far.
const MAX_WIDTH: usize = 100;
/// How much further in than its first piece the rest of a broken line starts.
const HANGING_INDENT: usize = 4;

/// Text that is safe to print, in one style.
#[derive(Clone, Default)]
pub(super) struct Line {
    text: String,
    style: Style,
}

impl Line {
    pub(super) fn new(style: Style, text: impl AsRef<str>) -> Self {
        Self { text: printable(text.as_ref()).into_owned(), style }
    }

    /// In a terminal's cells: two for a wide character, and none for a combining one.
    pub(super) fn width(&self) -> usize {
        self.text.width()
    }

    /// The spaces that fill it up to `width`.
    pub(super) fn padding(&self, width: usize) -> String {
        " ".repeat(width.saturating_sub(self.width()))
    }

    pub(super) fn painted(&self, has_colour: bool) -> String {
        let Self { text, style } = self;
        if has_colour && !text.is_empty() {
            format!("{style}{text}{style:#}")
        } else {
            text.clone()
        }
    }

    /// The pieces that it takes in a column.
    pub(super) fn wrapped(&self) -> Vec<Self> {
        let indent = self.text.len() - self.text.trim_start_matches(' ').len();
        let margin = " ".repeat(indent + HANGING_INDENT);
        let (mut pieces, mut piece) = (Vec::new(), String::new());
        let mut finish = |piece: &mut String| {
            let text = std::mem::replace(piece, margin.clone()).trim_end().to_owned();
            pieces.push(Self { text, style: self.style });
        };
        for word in words(&self.text) {
            if !piece.trim().is_empty() && piece.width() + word.trim_end().width() > USUAL_WIDTH {
                finish(&mut piece);
            }
            for character in word.chars() {
                let cells = character.width().unwrap_or(0);
                if cells > 0 && piece.width() + cells > MAX_WIDTH {
                    finish(&mut piece);
                }
                piece.push(character);
            }
        }
        finish(&mut piece);
        pieces
    }
}

/// Splits after spaces, and after the punctuation between the parts of a C++ or Rust name.
fn words(text: &str) -> Vec<&str> {
    let (mut words, mut start) = (Vec::new(), 0);
    for (end, next) in text.char_indices() {
        let word = &text[start..end];
        let is_whole = word.ends_with([' ', '<', '(', ',']) || word.ends_with("::");
        if is_whole && !matches!(next, ' ' | ')' | '<') && next.width() != Some(0) {
            words.push(word);
            start = end;
        }
    }
    words.push(&text[start..]);
    words
}

/// Such as `1 call checked`, from 1 and `calls checked`. The first word is the plural noun.
pub(super) fn counted(count: u64, things: &str) -> String {
    let (noun, rest) = things.split_at(things.find(' ').unwrap_or(things.len()));
    let noun = if count == 1 { noun.strip_suffix('s').unwrap_or(noun) } else { noun };
    format!("{count} {noun}{rest}")
}
