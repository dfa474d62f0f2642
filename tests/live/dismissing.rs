//! Known findings can be dismissed, and are still counted.
