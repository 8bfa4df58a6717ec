//! Standard error, behind a bounded buffer. A reader that stalls costs log lines, and nothing else.

use std::io::{self, Write};
use std::sync::{Condvar, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;

use crate::util::lock;

const MOST_BUFFERED: usize = 1024 * 1024;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const WRITER_STACK: usize = 128 * 1024;

pub static DROPPED_LINES: LazyLock<Counter> = LazyLock::new(Counter::default);
static BUFFER: Mutex<Buffer> =
    Mutex::new(Buffer { lines: Vec::new(), is_writing: false, has_writer: false });
static CHANGED: Condvar = Condvar::new();

struct Buffer {
    lines: Vec<u8>,
    is_writing: bool,
    has_writer: bool,
}

/// Takes one whole line in each write, and never blocks once [`start`] has been called.
pub struct Stderr;

pub fn start() -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).stack_size(WRITER_STACK).spawn(write_lines)?;
    lock(&BUFFER).has_writer = true;
    Ok(())
}

fn write_lines() {
    let mut reported = 0;
    loop {
        let waited = CHANGED.wait_while(lock(&BUFFER), |buffer| buffer.lines.is_empty());
        let mut buffer = waited.unwrap_or_else(PoisonError::into_inner);
        let lines = std::mem::take(&mut buffer.lines);
        buffer.is_writing = true;
        drop(buffer);

        // With nowhere to write, there is nobody to tell.
        let _ = io::stderr().write_all(&lines);
        let dropped = DROPPED_LINES.get();
        if dropped > reported {
            tracing::warn!(lines = dropped - reported, "dropped log lines that nobody was reading");
            reported = dropped;
        }
        lock(&BUFFER).is_writing = false;
        CHANGED.notify_all();
    }
}

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = lock(&BUFFER);
        if !buffer.has_writer {
            return io::stderr().write(line);
        }
        if buffer.lines.len() + line.len() > MOST_BUFFERED {
            DROPPED_LINES.inc();
        } else {
            buffer.lines.extend_from_slice(line);
            CHANGED.notify_all();
        }
        Ok(line.len())
    }

    /// Waits for two seconds at most.
    fn flush(&mut self) -> io::Result<()> {
        let is_pending = |buffer: &mut Buffer| buffer.is_writing || !buffer.lines.is_empty();
        drop(CHANGED.wait_timeout_while(lock(&BUFFER), FLUSH_TIMEOUT, is_pending));
        Ok(())
    }
}
