//! What the text report needs of the host: whether to use colour, and the source that it quotes.

mod sources;

use std::{
    env,
    io::{IsTerminal, Stderr, Stdout, Write},
};

pub(crate) use sources::SourceFiles;

/// Standard output or standard error.
pub(crate) trait Stream: Write {
    /// Whether it is a terminal that has colours, of a user who has not turned them off.
    fn wants_colour(&self) -> bool;
}

impl Stream for Stdout {
    fn wants_colour(&self) -> bool {
        self.is_terminal() && is_colour_allowed()
    }
}

impl Stream for Stderr {
    fn wants_colour(&self) -> bool {
        self.is_terminal() && is_colour_allowed()
    }
}

impl Stream for Box<dyn Stream> {
    fn wants_colour(&self) -> bool {
        (**self).wants_colour()
    }
}

fn is_colour_allowed() -> bool {
    env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && env::var_os("TERM").is_none_or(|name| name != "dumb")
}
