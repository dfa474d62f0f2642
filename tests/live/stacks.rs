//! Every call in a finding has its callers.
