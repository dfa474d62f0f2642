//! UTF-16 to UTF-8, a piece at a time, so that a long trace needs no more memory than a short one.

use std::io::{self, BufRead, Read};

/// Reads as UTF-8, with `\n` for the end of every line.
pub(super) struct Wide<R> {
    input: R,
    /// 2, or 4 for UTF-32.
    unit_bytes: usize,
    is_big_endian: bool,
    follows_return: bool,
    /// A fault, kept until the text before it has been read, so that it is given its own line.
    fault: Option<io::Error>,
}

impl<R: BufRead> Wide<R> {
    /// Gives `input` back unless a trace that has these first bytes is in a wide encoding.
    pub(super) fn new(start: &[u8], input: R) -> Result<Self, R> {
        let (unit_bytes, is_big_endian) = match start {
            [0xff, 0xfe, 0, 0] | [b'{', 0, 0, 0] => (4, false),
            [0xff, 0xfe, ..] | [b'{', 0, ..] => (2, false),
            [0xfe, 0xff, ..] | [0, b'{', ..] => (2, true),
            _ => return Err(input),
        };
        Ok(Self { input, unit_bytes, is_big_endian, follows_return: false, fault: None })
    }

    fn invalid(&self) -> io::Error {
        io::Error::other(format!("not valid UTF-{}", 8 * self.unit_bytes))
    }

    fn unit(&mut self) -> io::Result<u32> {
        let mut bytes = [0; 4];
        match self.input.read_exact(&mut bytes[..self.unit_bytes]) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.invalid()),
            Err(error) => Err(error),
            Ok(()) if self.is_big_endian => Ok(u32::from_be_bytes(bytes) >> 16),
            Ok(()) => Ok(u32::from_le_bytes(bytes)),
        }
    }

    fn character(&mut self) -> io::Result<Option<char>> {
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let first = self.unit()?;
        let character = match char::from_u32(first) {
            None if self.unit_bytes == 2 => {
                char::decode_utf16([first as u16, self.unit()? as u16]).next().and_then(Result::ok)
            }
            character => character,
        };
        character.map(Some).ok_or_else(|| self.invalid())
    }
}

/// `into` must have room for a character, as the buffer of a `BufReader` has.
impl<R: BufRead> Read for Wide<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let mut length = 0;
        while self.fault.is_none() && length + size_of::<char>() <= into.len() {
            match self.character() {
                Ok(None) => break,
                Ok(Some(character)) => {
                    let follows_return =
                        std::mem::replace(&mut self.follows_return, character == '\r');
                    if character != '\n' || !follows_return {
                        let character = if character == '\r' { '\n' } else { character };
                        length += character.encode_utf8(&mut into[length..]).len();
                    }
                }
                Err(error) => self.fault = Some(error),
            }
        }
        self.fault.take_if(|_| length == 0).map_or(Ok(length), Err)
    }
}
