//! `check`, `infer` and `lint --binary`, on Java class files.

mod command;
mod harness;
mod inputs;
mod live_programs;
mod programs;
