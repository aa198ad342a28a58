//! Finds where a server's reply ends, and walks its elements, without building values.

use super::request::read_header;
use crate::number::parse_i64;

/// The longest status, error or number line that a server may send.
const MAX_LINE_BYTES: usize = 16 * 1024 * 1024;

/// The peer does not speak RESP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the reply is not valid RESP")]
pub struct MalformedReply;

/// One step of a reply: a whole scalar, or the header of an aggregate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    /// The type byte.
    pub kind: u8,
    /// A scalar's content; `None` for nulls and aggregates.
    pub text: Option<&'a [u8]>,
    /// How many frames belong to it. An attribute counts the frame that it describes.
    pub children: usize,
    /// Its own length on the wire, without the children.
    pub len: usize,
}

impl<'a> Element<'a> {
    /// The element at the start of `input`, once all of it has arrived.
    #[inline(always)]
    pub fn read(input: &'a [u8]) -> Result<Option<Self>, MalformedReply> {
        let Some(&kind) = input.first() else { return Ok(None) };
        let scalar = |text, len| Self { kind, text, children: 0, len };
        match kind {
            b'+' if input.starts_with(b"+OK\r\n") => Ok(Some(scalar(Some(&input[1..3]), 5))),
            b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => match memchr::memchr(b'\n', input) {
                Some(newline) => {
                    let text = input[1..newline].strip_suffix(b"\r").ok_or(MalformedReply)?;
                    Ok(Some(scalar((kind != b'_').then_some(text), newline + 1)))
                }
                None if input.len() > MAX_LINE_BYTES => Err(MalformedReply),
                None => Ok(None),
            },
            b'$' | b'=' | b'!' | b'*' | b'~' | b'>' | b'%' | b'|' => {
                let Some((number, start)) = read_header(input, MalformedReply)? else { return Ok(None) };
                if number == -1 {
                    return Ok(Some(scalar(None, start)));
                }
                let number = u32::try_from(number).map_err(|_| MalformedReply)? as usize;
                let children = match kind {
                    b'*' | b'~' | b'>' => number,
                    b'%' => number * 2,
                    b'|' => number * 2 + 1,
                    _ => {
                        let end = start + number;
                        return match input.get(end..end + 2) {
                            None => Ok(None),
                            Some(b"\r\n") => Ok(Some(scalar(Some(&input[start..end]), end + 2))),
                            Some(_) => Err(MalformedReply),
                        };
                    }
                };
                Ok(Some(Self { kind, text: None, children, len: start }))
            }
            _ => Err(MalformedReply),
        }
    }

    /// The content of a whole frame that is a scalar.
    pub fn text_of(frame: &'a [u8]) -> Option<&'a [u8]> {
        Self::read(frame).ok()??.text
    }

    /// The value of a whole frame that is an integer, or a string that spells one.
    pub fn integer_of(frame: &[u8]) -> Option<i64> {
        parse_i64(Element::text_of(frame)?)
    }
}

/// Remembers how far an unfinished reply has been checked. It counts the frames still owed instead
/// of keeping a stack, so nesting costs nothing.
#[derive(Clone, Copy, Debug)]
pub struct ReplyScanner {
    checked: usize,
    frames_left: usize,
}

impl Default for ReplyScanner {
    fn default() -> Self {
        Self { checked: 0, frames_left: 1 }
    }
}

impl ReplyScanner {
    /// The length of the reply at the start of `input`. After `None`, the next call must pass the
    /// same bytes with more behind them.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, MalformedReply> {
        while self.frames_left > 0 {
            let Some(element) = Element::read(input.get(self.checked..).unwrap_or_default())? else {
                return Ok(None);
            };
            self.checked += element.len;
            self.frames_left = (self.frames_left - 1).checked_add(element.children).ok_or(MalformedReply)?;
        }
        Ok(Some(std::mem::take(self).checked))
    }
}

/// The frames directly inside a whole aggregate frame; a map gives keys and values in turn.
pub fn elements(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Element::read(frame).ok().flatten().map_or(&[][..], |header| &frame[header.len..]);
    std::iter::from_fn(move || {
        let len = ReplyScanner::default().scan(rest).ok()??;
        rest.split_off(..len)
    })
}

#[cfg(test)]
mod tests {
    use redis_protocol::resp3::decode::complete::decode;

    use super::*;
    use crate::resp::encode;

    fn random_frame(random: &mut fastrand::Rng, depth: usize, out: &mut Vec<u8>) {
        match random.usize(..if depth == 0 { 8 } else { 11 }) {
            0 => encode::simple(out, "OK"),
            1 => encode::error(out, "ERR no"),
            2 => encode::integer(out, random.i64(..)),
            3 => encode::bulk(out, b"\r\n$1".repeat(random.usize(..40))),
            4 => out.extend(b"_\r\n"),
            5 => out.extend(b",1.5\r\n"),
            6 => out.extend(b"#t\r\n"),
            7 => out.extend(b"=6\r\ntxt:hi\r\n"),
            8 => {
                encode::header(out, b'%', 1);
                encode::bulk(out, "key");
                random_frame(random, depth - 1, out);
            }
            _ => {
                let len = random.usize(..12);
                encode::array(out, len);
                (0..len).for_each(|_| random_frame(random, depth - 1, out));
            }
        }
    }

    #[test]
    fn boundaries_agree_with_redis_protocol_however_input_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scanner = ReplyScanner::default();
        for _ in 0..3000 {
            let mut input = Vec::new();
            random_frame(&mut random, 3, &mut input);
            input.extend(b"+next\r\n");
            let (_, len) = decode(&input).unwrap().unwrap();
            let mut arrived = 0;
            while arrived < len {
                assert_eq!(scanner.scan(&input[..arrived]), Ok(None));
                arrived += random.usize(1..20);
            }
            assert_eq!(scanner.scan(&input), Ok(Some(len)));
        }
    }

    #[test]
    fn damage_never_panics_or_overruns() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let mut input = Vec::new();
            random_frame(&mut random, 2, &mut input);
            let damaged = random.usize(..input.len());
            input[damaged] = b"09-$*%|\r\nx"[random.usize(..10)];
            if let Ok(Some(len)) = ReplyScanner::default().scan(&input) {
                assert!(input[..len].ends_with(b"\r\n"));
            }
        }
    }

    #[test]
    fn deep_nesting_needs_no_stack() {
        let input = [b"*1\r\n".repeat(1_000_000), b"$-1\r\n".to_vec()].concat();
        assert_eq!(ReplyScanner::default().scan(&input), Ok(Some(input.len())));
    }

    #[test]
    fn elements_are_whole_frames() {
        let found: Vec<_> = elements(b"*3\r\n$1\r\na\r\n*1\r\n:1\r\n$-1\r\n").collect();
        assert_eq!(found, [&b"$1\r\na\r\n"[..], b"*1\r\n:1\r\n", b"$-1\r\n"]);
        assert_eq!(elements(b"$1\r\na\r\n").count(), 0);
    }
}
