//! Probes go on the file that a process really has mapped.
