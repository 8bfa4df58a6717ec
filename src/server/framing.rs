//! Follows the requests on a connection, ahead of hyper, to repair each request line.
//!
//! Clover's documented filters put raw `<` and `>` in the query, which the `http` crate refuses.
//! Escaping them there and never in a body means knowing where every message ends. So only framing
//! that has one reading is let through; anything else is refused and ends the connection.
//!
//! A refused head is replaced with one that names the [`Refusal`] in a header. The reply then
//! takes its turn behind earlier requests, and is worded by the listener that got it.

use std::mem::MaybeUninit;

use http::{HeaderMap, HeaderName, Uri};
use serde::de::IgnoredAny;

use super::memory_limit::{Charge, MemoryLimit};

pub const MAX_REQUEST_LINE: usize = 16 * 1024;
pub const MAX_HEAD: usize = 32 * 1024;
const MAX_HEADERS: usize = 100;
/// How much of each head is not charged, so that a flood of large ones cannot stop an ordinary call.
const FREE_OF_CHARGE: usize = 6 * 1024;
/// How much of an unfinished head is held for a connection beyond the limit, of which there may be thousands.
const HELD_IN_EXCESS: usize = 2048;
/// What a header is charged on top of its text, for its place in the maps.
const PER_HEADER: usize = 192;
const REFUSAL_HEADER: HeaderName = HeaderName::from_static("clover-sidecar-refusal");

/// Why a request was turned away before all of it had been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::FromRepr)]
#[repr(u8)]
pub enum Refusal {
    #[error(
        "the request is not valid HTTP/1.1; use http://, and escape any space in the URL as %20"
    )]
    Malformed,
    #[error("the request line is longer than the limit of 16 KiB")]
    LongLine,
    #[error("the request's headers are larger than the limit of 32 KiB")]
    LargeHead,
    #[error("the request has more than the limit of 100 headers")]
    ManyHeaders,
    #[error(
        "the body's length is ambiguous: send one Content-Length or Transfer-Encoding: chunked"
    )]
    AmbiguousLength,
    #[error("the request's headers did not arrive in time")]
    Slow,
    #[error("too many connections are open; close some and try again")]
    TooManyConnections,
    #[error("too many open connections have carried a request with large or many headers")]
    TooManyLargeHeads,
    #[error("the body is larger than the limit of 256 KiB")]
    LargeBody,
    #[error("the body was cut short, or did not arrive in time")]
    BrokenBody,
    #[error("too many requests with large bodies are open")]
    TooManyLargeBodies,
}

impl Refusal {
    pub(super) fn carried_by(headers: &HeaderMap) -> Option<Self> {
        Self::from_repr(headers.get(REFUSAL_HEADER)?.to_str().ok()?.parse().ok()?)
    }
}

/// One connection's place in its stream of requests.
#[derive(Default)]
pub struct Framing {
    state: Expecting,
    /// A head that has begun and not ended.
    head: Vec<u8>,
    /// The charge for the largest head so far. It is kept until the connection closes, as the buffers
    /// are. Without one, there is no limit on what heads take together.
    charge: Option<Charge>,
    /// Whether the connection is beyond its listener's limit, so that only [`HELD_IN_EXCESS`] is held for it.
    pub(super) is_excess: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Expecting {
    #[default]
    Head,
    /// This many bytes of a sized body are to come.
    Sized(u64),
    Chunked(Chunk),
    /// A refusal went out; the rest is discarded.
    Refused,
    /// A chunked body broke its own framing.
    Broken,
}

/// What a chunked body must have next.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Chunk {
    FirstDigit,
    Size(u64),
    Extension(u64),
    SizeLf(u64),
    Data(u64),
    DataCr,
    DataLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    EndLf,
}

impl Framing {
    pub(super) fn within(memory: &MemoryLimit) -> Self {
        Self { charge: Some(memory.empty_charge()), ..Self::default() }
    }

    /// Takes the connection's next bytes, and appends what hyper should see to `out`.
    pub fn feed(&mut self, mut input: &[u8], out: &mut Vec<u8>) {
        while let Some(&byte) = input.first() {
            let used = match self.state {
                Expecting::Head => self.feed_head(input, out),
                Expecting::Sized(left) | Expecting::Chunked(Chunk::Data(left)) => {
                    let used = input.len().min(usize::try_from(left).unwrap_or(usize::MAX));
                    self.state = match (self.state, left - used as u64) {
                        (Expecting::Sized(_), 0) => Expecting::Head,
                        (Expecting::Sized(_), left) => Expecting::Sized(left),
                        (_, 0) => Expecting::Chunked(Chunk::DataCr),
                        (_, left) => Expecting::Chunked(Chunk::Data(left)),
                    };
                    out.extend_from_slice(&input[..used]);
                    used
                }
                Expecting::Chunked(chunk) => {
                    self.state = chunk.after(byte);
                    if !self.is_broken() {
                        out.push(byte);
                    }
                    1
                }
                Expecting::Refused | Expecting::Broken => return,
            };
            input = &input[used..];
        }
    }

    pub(super) fn refuse(&mut self, refusal: Refusal, out: &mut Vec<u8>) {
        let code = refusal as u8;
        let head =
            format!("GET / HTTP/1.1\r\nconnection: close\r\n{REFUSAL_HEADER}: {code}\r\n\r\n");
        out.extend_from_slice(head.as_bytes());
        (self.state, self.head) = (Expecting::Refused, Vec::new());
    }

    pub(super) fn is_inside_head(&self) -> bool {
        !self.head.is_empty()
    }

    pub(super) fn is_between_requests(&self) -> bool {
        self.state == Expecting::Head && self.head.is_empty()
    }

    pub fn is_broken(&self) -> bool {
        self.state == Expecting::Broken
    }

    /// Returns how much of `input` it used.
    fn feed_head(&mut self, input: &[u8], out: &mut Vec<u8>) -> usize {
        let held = self.head.len();
        // Clover's Node SDK miscounts non-ASCII text, which leaves a body's last brace over.
        if held == 0 && b"\r\n}".contains(&input[0]) {
            return 1;
        }
        let input = &input[..input.len().min(MAX_HEAD - held)];
        let before = out.len();
        let parsed = if held == 0 {
            repair(input, out)
        } else {
            self.head.extend_from_slice(input);
            // Parsing once a line, not once a read, keeps a dribbled head cheap.
            let may_end = |&byte: &u8| byte == b'\n' || (byte == b'}' && self.head[0] == b'{');
            let is_worth_parsing = input.iter().any(may_end) || self.head.len() == MAX_HEAD;
            if is_worth_parsing { repair(&self.head, out) } else { Ok(None) }
        };
        let size = match &out[before..] {
            [] => held + input.len(),
            whole => whole.len() + memchr::memchr_iter(b'\n', whole).count() * PER_HEADER,
        };
        let charged = size.saturating_sub(FREE_OF_CHARGE);
        match parsed {
            Ok(_) if self.charge.as_mut().is_some_and(|charge| !charge.cover(charged)) => {
                out.truncate(before);
                self.refuse(Refusal::TooManyLargeHeads, out);
            }
            Ok(Some((length, state))) => {
                (self.state, self.head) = (state, Vec::new());
                return length - held;
            }
            Ok(None) if self.is_excess && size > HELD_IN_EXCESS => {
                self.refuse(Refusal::TooManyConnections, out)
            }
            Ok(None) if held == 0 => self.head.extend_from_slice(input),
            Ok(None) => {}
            Err(refusal) => self.refuse(refusal, out),
        }
        input.len()
    }
}

/// If `bytes` starts with a whole head, appends it to `out` with its target escaped, and returns
/// its length and what follows it.
fn repair(bytes: &[u8], out: &mut Vec<u8>) -> Result<Option<(usize, Expecting)>, Refusal> {
    if bytes.starts_with(b"{") {
        return skip_stray_object(bytes);
    }
    if memchr::memchr(b'\n', bytes).unwrap_or(bytes.len()) > MAX_REQUEST_LINE {
        return Err(Refusal::LongLine);
    }
    let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut []);
    let length = match request.parse_with_uninit_headers(bytes, &mut headers) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => return Ok(None),
        Ok(httparse::Status::Partial) => return Err(Refusal::LargeHead),
        Err(httparse::Error::TooManyHeaders) => return Err(Refusal::ManyHeaders),
        Err(_) => return Err(Refusal::Malformed),
    };
    let body = body_framing(&request)?;

    // hyper's own refusal of a target would not say why.
    let target = request.path.unwrap_or_default();
    let origin = || target.split_inclusive('/').take(3).collect::<String>();
    if !target.starts_with('/') && Uri::try_from(origin()).is_err() {
        return Err(Refusal::Malformed);
    }

    let start = request.method.unwrap_or_default().len() + 1;
    let mut copied = 0;
    for (index, byte) in (start..).zip(target.bytes()) {
        // `http` would drop all that follows a `#`, and a filter would silently change.
        if matches!(byte, b'<' | b'>' | b'"' | b'`' | b'#' | 0x7F..) {
            out.extend_from_slice(&bytes[copied..index]);
            out.extend_from_slice(format!("%{byte:02X}").as_bytes());
            copied = index + 1;
        }
    }
    out.extend_from_slice(&bytes[copied..length]);
    Ok(Some((length, body)))
}

/// Clover's Node SDK writes a GET's parameters, `{}` at the least, after `Content-Length: 0`.
fn skip_stray_object(bytes: &[u8]) -> Result<Option<(usize, Expecting)>, Refusal> {
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter::<IgnoredAny>();
    match values.next() {
        Some(Ok(_)) => Ok(Some((values.byte_offset(), Expecting::Head))),
        Some(Err(error)) if error.is_eof() && bytes.len() < MAX_HEAD => Ok(None),
        _ => Err(Refusal::Malformed),
    }
}

fn body_framing(request: &httparse::Request<'_, '_>) -> Result<Expecting, Refusal> {
    let mut found = None;
    for header in &*request.headers {
        let value = header.value;
        let state = if header.name.eq_ignore_ascii_case("content-length") {
            let digits = str::from_utf8(value).ok().filter(|text| !text.starts_with(['+', '-']));
            let length = digits.and_then(|text| text.parse::<i64>().ok()?.try_into().ok());
            length
                .map(|length| if length == 0 { Expecting::Head } else { Expecting::Sized(length) })
        } else if header.name.eq_ignore_ascii_case("transfer-encoding") {
            let is_chunked = value.eq_ignore_ascii_case(b"chunked") && request.version == Some(1);
            is_chunked.then_some(Expecting::Chunked(Chunk::FirstDigit))
        } else {
            continue;
        };
        if state.is_none() || found.is_some() {
            return Err(Refusal::AmbiguousLength);
        }
        found = state;
    }
    Ok(found.unwrap_or_default())
}

impl Chunk {
    fn after(self, byte: u8) -> Expecting {
        use Chunk::*;
        let digit = char::from(byte).to_digit(16).map(u64::from);
        Expecting::Chunked(match (self, byte, digit) {
            (FirstDigit, _, Some(digit)) => Size(digit),
            (Size(size), _, Some(digit)) if size < 1 << 56 => Size(size * 16 + digit),
            (Size(size), b';' | b' ' | b'\t', _) => Extension(size),
            (Size(size) | Extension(size), b'\r', _) => SizeLf(size),
            (SizeLf(0) | TrailerLf, b'\n', _) => TrailerStart,
            (SizeLf(size), b'\n', _) => Data(size),
            (DataCr, b'\r', _) => DataLf,
            (DataLf, b'\n', _) => FirstDigit,
            (TrailerStart, b'\r', _) => EndLf,
            (Trailer, b'\r', _) => TrailerLf,
            (EndLf, b'\n', _) => return Expecting::Head,
            (_, b'\n', _) => return Expecting::Broken,
            (Extension(size), ..) => Extension(size),
            (TrailerStart | Trailer, ..) => Trailer,
            _ => return Expecting::Broken,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RAW: &str = "GET /o?filter=a>=1&filter=b<\"5\" HTTP/1.1\r\nx: <>\r\n\r\n";
    const REPAIRED: &str = "GET /o?filter=a%3E=1&filter=b%3C%225%22 HTTP/1.1\r\nx: <>\r\n\r\n";

    #[test]
    fn bodies_are_never_altered_at_any_read_boundary() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut sent, mut expected) = (String::new(), String::new());
            for _ in 0..rng.usize(1..6) {
                let post = post(&mut rng);
                sent += &format!(
                    "{post}{RAW}{}",
                    ["", "{}", r#"{"a":["}",{}]}"#, "\r\n"][rng.usize(..4)]
                );
                expected += &format!("{post}{REPAIRED}");
            }
            let (mut framing, mut out, mut rest) =
                (Framing::default(), Vec::new(), sent.as_bytes());
            while !rest.is_empty() {
                let most = [3, 40, 4000][rng.usize(..3)].min(rest.len());
                let (read, later) = rest.split_at(rng.usize(1..=most));
                framing.feed(read, &mut out);
                rest = later;
            }
            assert_eq!(String::from_utf8(out).unwrap(), expected, "seed {seed}");
            assert!(framing.is_between_requests());
        }
    }

    #[test]
    fn framing_with_two_readings_is_refused() {
        for headers in [
            "content-length: 3\r\ntransfer-encoding: chunked",
            "content-length: 3\r\ncontent-length: 4",
            "content-length: +3",
            "content-length: -0",
            "content-length: 3, 3",
            "transfer-encoding: gzip, chunked",
        ] {
            let (mut framing, mut out) = (Framing::default(), Vec::new());
            framing.feed(format!("POST / HTTP/1.1\r\n{headers}\r\n\r\n{RAW}").as_bytes(), &mut out);
            let mut refusal = Vec::new();
            Framing::default().refuse(Refusal::AmbiguousLength, &mut refusal);
            assert_eq!(out, refusal, "{headers}");
        }
    }

    #[test]
    fn a_broken_stray_object_is_refused_however_it_arrives() {
        let (mut framing, mut out) = (Framing::default(), Vec::new());
        ["{", "{s\n"].iter().for_each(|read| framing.feed(read.as_bytes(), &mut out));
        assert!(out.starts_with(b"GET / "));
    }

    #[test]
    fn a_bare_line_feed_breaks_a_chunked_body() {
        for body in ["1\na\r\n", "1;x\n", "1\r\na\n", "0\r\nx: y\n", "0\r\n\n"] {
            let mut framing = Framing::default();
            let request = format!("POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{body}");
            framing.feed(request.as_bytes(), &mut Vec::new());
            assert!(framing.is_broken(), "{body:?}");
        }
    }

    /// A request whose body is made of things that look like framing.
    fn post(rng: &mut fastrand::Rng) -> String {
        let pieces = [RAW, "\r\n", "0\r\n\r\n", "<>\"", "{}", "é"];
        let body: Vec<_> = (0..rng.usize(..5)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
        if rng.bool() {
            let body = body.concat();
            return format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        }
        let mut request = "POST / HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n".to_owned();
        for piece in body {
            request += &format!("{:x}{}\r\n{piece}\r\n", piece.len(), ["", ";a=<"][rng.usize(..2)]);
        }
        request + ["0\r\n\r\n", "00\r\nsum: >\r\n\r\n"][rng.usize(..2)]
    }
}
