//! Live findings on a terminal and as SARIF.
