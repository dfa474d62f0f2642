//! How the text and SARIF reports look.
