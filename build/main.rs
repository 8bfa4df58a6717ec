//! Has the linker put the functions that a running sidecar enters next to each other.
//!
//! They are a fraction of the binary, but scattered through it they keep most of it resident, because
//! the kernel maps 64 KiB around every page that is touched. `benches/order.py` writes the list. A
//! name that has gone stale matches nothing, so it can cost memory but never break the build.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=build");
    let variable = |name| env::var(name).unwrap_or_default();
    // Not every linker takes such a script, so one that the user chose is left alone.
    let flags = variable("CARGO_ENCODED_RUSTFLAGS");
    let has_own_linker = flags.contains("link") || env::var_os("RUSTC_LINKER").is_some();
    if variable("PROFILE") != "release"
        || variable("TARGET") != "x86_64-unknown-linux-gnu"
        || has_own_linker
    {
        return Ok(());
    }
    let rule = |name| format!("*(.text.{name} .text.unlikely.{name})\n");
    let rules: String = include_str!("order.txt").lines().map(rule).collect();
    let script = Path::new(&variable("OUT_DIR")).join("order.ld");
    fs::write(
        &script,
        format!("SECTIONS {{ .text.entered : {{\n{rules}}} }} INSERT BEFORE .text;\n"),
    )?;
    println!("cargo::rustc-link-arg-bins=-T{}", script.display());
    Ok(())
}
