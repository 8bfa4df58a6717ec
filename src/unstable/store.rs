//! For the conformance suite.
