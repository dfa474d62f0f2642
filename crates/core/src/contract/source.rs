//! Contract text, places in it, and errors that point at them.

use std::{fmt, ops::Range, sync::Arc};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

/// The text of one contract file or pack.
#[derive(Debug)]
pub struct Source {
    /// The same for every path to one file, so that it is read once.
    pub identity: String,
    /// How messages name it.
    pub path: String,
    /// Its content.
    pub text: String,
    /// Whether it ships with contractmon.
    pub is_pack: bool,
}

/// Where contract text comes from.
pub trait Sources {
    /// Finds a file or pack by the name that a user or an `include` gave, or says why it cannot.
    fn open(&self, name: &str, included_from: Option<&Source>) -> Result<Source, String>;
}

pub(super) struct OneText<'a>(pub(super) &'a str);

impl Sources for OneText<'_> {
    fn open(&self, name: &str, included_from: Option<&Source>) -> Result<Source, String> {
        if included_from.is_some() {
            return Err(format!("cannot include {name}: this text is not a file"));
        }
        Ok(Source {
            identity: name.to_owned(),
            path: name.to_owned(),
            text: self.0.to_owned(),
            is_pack: false,
        })
    }
}

/// A stretch of contract text.
#[derive(Clone)]
pub struct Place {
    /// The file that it is in.
    pub source: Arc<Source>,
    /// Its bytes in that file's text.
    pub span: Range<usize>,
}

impl Place {
    /// The line that it starts on, counting from 1.
    pub fn line(&self) -> usize {
        self.source.text[..self.span.start].matches('\n').count() + 1
    }

    /// The text here, on one line and without comments.
    pub fn text(&self) -> String {
        let lines = self.source.text[self.span.clone()].lines();
        let words = lines.flat_map(|line| without_comment(line).split_whitespace());
        words.collect::<Vec<_>>().join(" ")
    }

    /// An error that points here.
    pub fn error(&self, message: impl Into<String>, hint: impl Into<String>) -> ContractError {
        ContractError { message: message.into(), place: Some(self.clone()), hint: hint.into() }
    }
}

/// A `#` inside quotes starts no comment.
fn without_comment(line: &str) -> &str {
    let mut is_quoted = false;
    let starts_comment = |character: char| {
        is_quoted = match is_quoted {
            true => !matches!(character, '"' | '”'),
            false => matches!(character, '"' | '“'),
        };
        character == '#' && !is_quoted
    };
    &line[..line.find(starts_comment).unwrap_or(line.len())]
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.source.path, self.line())
    }
}

impl fmt::Debug for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// Displays as the message, then the line with a caret and the hint.
#[derive(Clone, Debug)]
pub struct ContractError {
    /// What is wrong.
    pub message: String,
    /// Where, if it is in some file's text.
    pub place: Option<Place>,
    /// How to mend it. It may be empty.
    pub hint: String,
}

impl std::error::Error for ContractError {}

impl fmt::Display for ContractError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(Place { source, span }) = &self.place else {
            return out.write_str(&self.message);
        };
        let caret = AnnotationKind::Primary.span(span.clone());
        let snippet = Snippet::source(&source.text).path(&source.path).annotation(caret);
        let mut report = Level::ERROR.no_name().primary_title(&self.message).element(snippet);
        if !self.hint.is_empty() {
            report = report.element(Level::HELP.with_name("hint").message(&self.hint));
        }
        out.write_str(&Renderer::plain().render(&[report]))
    }
}
