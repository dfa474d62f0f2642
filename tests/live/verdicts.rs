//! Each clause's verdict says no more than was checked.
