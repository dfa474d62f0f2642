//! `prove`, with the real solver.
