//! A trace's bytes, unpacked as they are read if they start like gzip or zstd.

use std::io::{self, BufRead, BufReader, Read};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::{
    BlockDecodingStrategy, FrameDecoder,
    errors::{FrameDecoderError, ReadFrameHeaderError},
};

const BUFFER_BYTES: usize = 1 << 18;
/// What zstd keeps of its output, and so all the memory that a stream can ask for. The `zstd`
/// command has the same limit.
const MAX_WINDOW_BYTES: u64 = 128 << 20;
/// How far past a bad line to look for a fault in the stream.
const MAX_SEARCHED_BYTES: u64 = 64 << 20;

/// The text of a trace.
pub(super) struct Input {
    pub(super) text: Box<dyn BufRead>,
    is_packed: bool,
}

impl Input {
    pub(super) fn new(mut file: impl Read + 'static) -> io::Result<Self> {
        // A pipe may deliver even these few bytes in pieces.
        let mut start = Vec::new();
        (&mut file).take(4).read_to_end(&mut start)?;
        let bytes =
            BufReader::with_capacity(BUFFER_BYTES, io::Cursor::new(start.clone()).chain(file));
        let unpacked: Box<dyn Read> = match start[..] {
            [0x1f, 0x8b, ..] => Box::new(Gzip(MultiGzDecoder::new(Packed::new(bytes)))),
            // `pzstd` starts with a frame of the kind that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
                Box::new(Zstd::new(Packed::new(bytes)))
            }
            [0xfd, b'7', b'z', b'X'] => return Err(unsupported("xz")),
            [b'B', b'Z', b'h', _] => return Err(unsupported("bzip2")),
            [0x04, 0x22, 0x4d, 0x18] => return Err(unsupported("lz4")),
            _ => return Ok(Self { text: Box::new(bytes), is_packed: false }),
        };
        let text = Box::new(BufReader::with_capacity(BUFFER_BYTES, unpacked));
        Ok(Self { text, is_packed: true })
    }

    /// Damage often unpacks to nonsense, and shows as such only at the checksum that comes later.
    pub(super) fn later_fault(self) -> Option<io::Error> {
        let mut rest = self.is_packed.then(|| self.text.take(MAX_SEARCHED_BYTES))?;
        io::copy(&mut rest, &mut io::sink()).err()
    }
}

fn unsupported(tool: &str) -> io::Error {
    io::Error::other(format!(
        "it is packed with {tool}, and only gzip and zstd are read; pipe `{tool} -dc` into \
         `contractmon replay -`"
    ))
}

/// The packed bytes, counted so that an error can give its place.
struct Packed<R> {
    bytes: R,
    position: u64,
    /// More was asked for than there is.
    has_run_out: bool,
}

impl<R: BufRead> Packed<R> {
    fn new(bytes: R) -> Self {
        Self { bytes, position: 0, has_run_out: false }
    }

    fn fault(&self, tool: &str, cause: impl std::fmt::Display) -> io::Error {
        let position = self.position;
        io::Error::other(match self.has_run_out {
            true => format!(
                "the {tool} stream is cut off after {position} bytes (the trace is truncated); to \
                 check what is left, pipe `{tool} -dc` into `contractmon replay -`"
            ),
            false => format!("the {tool} stream is damaged at or before byte {position}: {cause}"),
        })
    }
}

impl<R: BufRead> Read for Packed<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if into.is_empty() {
            return Ok(0);
        }
        let count = self.fill_buf()?.read(into)?;
        self.consume(count);
        Ok(count)
    }
}

impl<R: BufRead> BufRead for Packed<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let bytes = self.bytes.fill_buf()?;
        self.has_run_out = bytes.is_empty();
        Ok(bytes)
    }

    fn consume(&mut self, count: usize) {
        self.position += count as u64;
        self.bytes.consume(count);
    }
}

struct Gzip<R>(MultiGzDecoder<Packed<R>>);

impl<R: BufRead> Read for Gzip<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.0.read(into).map_err(|error| self.0.get_ref().fault("gzip", error))
    }
}

/// Any number of frames. The library reads one, and leaves its checksum to the caller.
struct Zstd<R> {
    packed: Packed<R>,
    decoder: FrameDecoder,
    is_in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn new(packed: Packed<R>) -> Self {
        let mut decoder = FrameDecoder::new();
        decoder.set_max_window_size(MAX_WINDOW_BYTES);
        Self { packed, decoder, is_in_frame: false }
    }

    fn start_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.packed) {
            Ok(()) => self.is_in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let length = u64::from(length);
                if io::copy(&mut (&mut self.packed).take(length), &mut io::sink())? < length {
                    return Err(self.packed.fault("zstd", "a frame is too short"));
                }
            }
            Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                return Err(io::Error::other(format!(
                    "the zstd stream needs a window of over {} MiB; pipe `zstd -dc --long=31` into \
                     `contractmon replay -`",
                    MAX_WINDOW_BYTES >> 20
                )));
            }
            Err(error) => return Err(self.packed.fault("zstd", error)),
        }
        Ok(())
    }

    fn end_frame(&mut self) -> io::Result<()> {
        self.is_in_frame = false;
        match self.decoder.get_checksum_from_data() {
            Some(stored) if Some(stored) != self.decoder.get_calculated_checksum() => {
                Err(self.packed.fault("zstd", "its checksum is wrong"))
            }
            _ => Ok(()),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_frame {
                if self.packed.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.decoder.can_collect() > 0 {
                return self.decoder.read(into);
            } else if self.decoder.is_finished() {
                self.end_frame()?;
            } else {
                self.decoder
                    .decode_blocks(&mut self.packed, BlockDecodingStrategy::UptoBlocks(1))
                    .map_err(|error| self.packed.fault("zstd", error))?;
            }
        }
    }
}
