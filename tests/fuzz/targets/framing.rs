//! Request-line repair changes only request targets, at any read boundaries, and finds each
//! message's end where a whole-buffer reader and hyper both find it.

#![no_main]

use std::cell::RefCell;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use clover_sidecar::internal::parsers::Framing;
use clover_sidecar_fuzz::{find_all, reads, spell};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::rt::{Read, ReadBufCursor, Write};
use serde::de::IgnoredAny;

const WORDS: &[&[u8]] = &[
    b"GET /?a<\"1\">#",
    b"POST /",
    b" HTTP/1.1\r\n",
    b" HTTP/1.0\r\n",
    b"GET /< HTTP/1.1\r\n\r\n",
    b"POST / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n",
    b"POST / HTTP/1.1\r\ncontent-length: ",
    b"Content-Length: ",
    b"Transfer-Encoding: ",
    b"chunked",
    b"connection: keep-alive\r\n",
    b"\r\n",
    b"\r\n\r\n",
    b"1\r\n<\r\n",
    b"0\r\n\r\n",
    b"{}",
    "é".as_bytes(),
    b"\xFF",
];
const REFUSAL: &[u8] = b"GET / HTTP/1.1\r\nconnection: close\r\nclover-sidecar-refusal: ";

libfuzzer_sys::fuzz_target!(|input: ([u8; 3], &[u8])| {
    let (lengths, free) = (input.0, spell(input.1, WORDS));
    // The same bytes as a sized body, as a chunk, and as requests. The last line feed makes a
    // head that arrives in pieces be judged.
    let free = [&free[..], b"\n"].concat();
    let sized = format!("POST /?a>1 HTTP/1.1\r\ncontent-length: {}\r\n\r\n", free.len());
    let chunked =
        format!("PUT / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n", free.len());
    let sent =
        [sized.as_bytes(), &free, chunked.as_bytes(), &free, b"\r\n0\r\n\r\n", &free].concat();

    let (out, is_broken) = repair(&[&sent]);
    let (in_pieces, is_also_broken) = repair(&reads(&sent, &lengths));
    // A head with two faults may be refused for either.
    let reason = if ends_in_refusal(&out) { b"0\r\n\r\n".len() } else { 0 };
    assert_eq!((out.len(), is_broken), (in_pieces.len(), is_also_broken));
    assert_eq!(out[..out.len() - reason], in_pieces[..out.len() - reason]);

    let (ours, hypers) = (bodies(&sent, &out, is_broken), bodies_by_hyper(&out));
    assert!(ours.starts_with(&hypers), "hyper read other bodies");
    assert!(hypers.starts_with(&[free.clone(), free]), "a valid request was not served");
});

fn repair(reads: &[&[u8]]) -> (Vec<u8>, bool) {
    let (mut framing, mut out) = (Framing::default(), Vec::new());
    reads.iter().for_each(|read| framing.feed(read, &mut out));
    (out, framing.is_broken())
}

fn ends_in_refusal(out: &[u8]) -> bool {
    out[..out.len().saturating_sub(b"0\r\n\r\n".len())].ends_with(REFUSAL)
}

/// Walks what was sent and what came out side by side, and returns the whole bodies.
fn bodies(mut sent: &[u8], mut out: &[u8], is_broken: bool) -> Vec<Vec<u8>> {
    let mut bodies = Vec::new();
    loop {
        sent = &sent[sent.iter().take_while(|byte| b"\r\n}".contains(byte)).count()..];
        let mut stray = serde_json::Deserializer::from_slice(sent).into_iter::<IgnoredAny>();
        if sent.starts_with(b"{") && matches!(stray.next(), Some(Ok(_))) {
            sent = &sent[stray.byte_offset()..];
            continue;
        }
        if out.starts_with(REFUSAL) && out.len() == REFUSAL.len() + 5 {
            bodies.push(Vec::new());
            return bodies;
        }
        let ends = find_all(sent, b"\n\n").take(1).map(|at| at + 2);
        let end = ends.chain(find_all(sent, b"\n\r\n").take(1).map(|at| at + 3)).min();
        let Some(end) = end.filter(|_| !sent.starts_with(b"{")) else {
            assert!(out.is_empty(), "part of a head was passed on");
            return bodies;
        };
        let (head, rest) = sent.split_at(end);
        out = out.strip_prefix(&escape_target(head)[..]).expect("the head was altered");

        let head = String::from_utf8_lossy(head).to_lowercase();
        let header = |name| head.lines().skip(1).find_map(|line| line.strip_prefix(name));
        let body = match (header("content-length:"), header("transfer-encoding:")) {
            (Some(_), Some(_)) => panic!("two lengths were let through"),
            (None, Some(_)) => dechunk(rest),
            (length, None) => {
                let length = length.map_or(0, |text| text.trim().parse().expect("a number"));
                rest.get(..length).map(|body| (length, body.to_vec()))
            }
        };
        let Some((length, body)) = body.filter(|(length, _)| *length <= out.len()) else {
            assert!(if is_broken { rest.starts_with(out) } else { rest == out }, "a body was cut");
            return bodies;
        };
        assert_eq!(out[..length], rest[..length], "a body was altered");
        bodies.push(body);
        (sent, out) = (&rest[length..], &out[length..]);
    }
}

fn escape_target(head: &[u8]) -> Vec<u8> {
    let mut parts: Vec<_> = head.splitn(3, |&byte| byte == b' ').map(<[u8]>::to_vec).collect();
    let escape = |&byte: &u8| match byte.is_ascii() && !b"<>\"`#\x7F".contains(&byte) {
        true => vec![byte],
        false => format!("%{byte:02X}").into_bytes(),
    };
    parts[1] = parts[1].iter().flat_map(escape).collect();
    parts.join(&b' ')
}

/// The length on the wire, and the content, of the chunked body that `bytes` starts with.
fn dechunk(bytes: &[u8]) -> Option<(usize, Vec<u8>)> {
    let (mut rest, mut body) = (bytes, Vec::new());
    loop {
        let line = take_line(&mut rest)?;
        let digits = line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        let size = usize::from_str_radix(str::from_utf8(&line[..digits]).ok()?, 16).ok()?;
        if size == 0 {
            while !take_line(&mut rest)?.is_empty() {}
            return Some((bytes.len() - rest.len(), body));
        }
        body.extend(rest.get(..size)?);
        rest = rest[size..].strip_prefix(b"\r\n")?;
    }
}

fn take_line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (line, after) = rest.split_at(find_all(rest, b"\r\n").next()?);
    *rest = &after[2..];
    Some(line)
}

fn bodies_by_hyper(bytes: &[u8]) -> Vec<Vec<u8>> {
    let bodies = RefCell::new(Vec::new());
    let service = hyper::service::service_fn(|request: http::Request<Incoming>| async {
        let body = request.into_body().collect().await?;
        bodies.borrow_mut().push(body.to_bytes().to_vec());
        Ok::<_, hyper::Error>(http::Response::new(String::new()))
    });
    let mut server = hyper::server::conn::http1::Builder::new();
    let mut connection = pin!(server.half_close(true).serve_connection(Wire(bytes), service));
    let mut context = Context::from_waker(Waker::noop());
    let has_ended = (0..100_000).any(|_| connection.as_mut().poll(&mut context).is_ready());
    assert!(has_ended, "hyper is stuck");
    bodies.take()
}

/// A peer that has said all it will, and hears nothing.
struct Wire<'a>(&'a [u8]);

type Polled<T> = Poll<io::Result<T>>;

impl Read for Wire<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context, mut to: ReadBufCursor) -> Polled<()> {
        let (read, rest) = self.0.split_at(self.0.len().min(to.remaining()));
        to.put_slice(read);
        self.0 = rest;
        Poll::Ready(Ok(()))
    }
}

impl Write for Wire<'_> {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Polled<usize> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Polled<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Polled<()> {
        Poll::Ready(Ok(()))
    }
}
