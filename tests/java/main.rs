//! `run`, `attach` and `serve` on real JVMs.
