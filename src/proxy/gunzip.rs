//! Decodes gzip a piece at a time, so that even a highly compressed reply takes little memory.

use std::io::{self, BufRead, ErrorKind, Read};
use std::sync::Mutex;

use bytes::{Buf, Bytes};
use flate2::bufread::GzDecoder;

use crate::util::lock;

/// The most decoded bytes that one [`Gunzip::pull`] returns.
const PIECE: usize = 16 * 1024;
/// The most decoders that are kept for reuse, which is more than Clover lets an app keep busy.
const MOST_SPARE: usize = 16;

/// Decoders that have finished a member. Each has a large aligned allocation, and making one for every
/// reply fragments glibc's heap by several megabytes.
static SPARE: Mutex<Vec<GzDecoder<Input>>> = Mutex::new(Vec::new());

/// A streaming gzip decoder. [`Self::push`] gives it input, and [`Self::pull`] takes its output.
#[derive(Default)]
pub struct Gunzip {
    input: Input,
    /// The decoder of the current gzip member, or `None` between members. A stream may have
    /// several.
    member: Option<GzDecoder<Input>>,
}

/// The compressed bytes that have arrived. Reading beyond them gives `WouldBlock`, after which a
/// decoder can go on.
#[derive(Default)]
struct Input(Bytes);

impl Gunzip {
    /// Supplies the next compressed bytes. Call it only after [`Self::pull`] has returned `None`,
    /// because it replaces any input that is left.
    pub fn push(&mut self, input: Bytes) {
        self.input = Input(input);
    }

    /// Returns the next decoded piece, or `None` if more input is needed.
    pub fn pull(&mut self) -> io::Result<Option<Bytes>> {
        while !self.input.0.is_empty() {
            let spare = || lock(&SPARE).pop().unwrap_or_else(|| GzDecoder::new(Input::default()));
            let member = self.member.get_or_insert_with(spare);
            let mut piece = vec![0; PIECE];
            std::mem::swap(member.get_mut(), &mut self.input);
            let read = member.read(&mut piece);
            std::mem::swap(member.get_mut(), &mut self.input);
            match read {
                Ok(0) => self.end_member(),
                Ok(length) => {
                    piece.truncate(length);
                    return Ok(Some(piece.into()));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn end_member(&mut self) {
        let mut spare = lock(&SPARE);
        if let Some(mut member) = self.member.take().filter(|_| spare.len() < MOST_SPARE) {
            member.reset(Input::default());
            spare.push(member);
        }
    }

    /// Returns whether the input so far ends at the end of a member, and so is not cut short.
    pub fn is_whole(&self) -> bool {
        self.member.is_none()
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.0.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { Ok(&self.0) }
    }

    fn consume(&mut self, count: usize) {
        self.0.advance(count);
    }
}

impl Read for Input {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.fill_buf()?.read(into).inspect(|&count| self.consume(count))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn members_decode_at_any_boundary_and_a_cut_shows() {
        let plain = b"0123456789".repeat(5000);
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(&plain).unwrap();
        let member = encoder.finish().unwrap();
        let packed = member.repeat(2);
        for cut in 1..packed.len() {
            let (mut gunzip, mut out) = (Gunzip::default(), Vec::new());
            for (part, is_whole) in [(&packed[..cut], cut == member.len()), (&packed[cut..], true)]
            {
                gunzip.push(Bytes::copy_from_slice(part));
                while let Some(piece) = gunzip.pull().unwrap() {
                    out.extend_from_slice(&piece);
                }
                assert_eq!(gunzip.is_whole(), is_whole, "cut at {cut}");
            }
            assert!(out == plain.repeat(2), "cut at {cut}");
        }
    }

    #[test]
    fn a_reused_decoder_checks_each_members_own_checksum() {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(b"an order").unwrap();
        let whole = encoder.finish().unwrap();
        let mut damaged = whole.clone();
        damaged[whole.len() - 8] ^= 1;
        let decode = |packed: &[u8]| {
            let mut gunzip = Gunzip::default();
            gunzip.push(Bytes::copy_from_slice(packed));
            std::iter::from_fn(|| gunzip.pull().transpose()).collect::<io::Result<Vec<_>>>()
        };
        for _ in 0..2 {
            assert_eq!(decode(&whole).unwrap().concat(), b"an order");
            assert!(decode(&damaged).is_err());
        }
    }
}
