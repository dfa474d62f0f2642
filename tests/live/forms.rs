//! Every form of instruction that may be probed behaves the same with a probe on it.
