//! Grants that outlive a process.
