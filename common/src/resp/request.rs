//! Finds requests and their arguments in what a client has sent so far.
//!
//! The scanner accepts nothing that Valkey or Redis would read differently, so the proxy can put a
//! scanned frame on a shared connection as it is.

use smallvec::SmallVec;

use super::{encode, inline};
use crate::number::parse_i64;

/// A request's arguments, the command name first, borrowed from the buffer they arrived in.
pub type Args<'a> = SmallVec<[&'a [u8]; 16]>;

const MAX_INLINE_BYTES: usize = 64 * 1024;
/// A type byte, a 64-bit integer and the line end.
const MAX_HEADER_BYTES: usize = 23;

/// The most that one request may declare.
#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    bulk_bytes: usize,
    arguments: usize,
    is_anonymous: bool,
}

impl RequestLimits {
    const NONE: Self = Self { bulk_bytes: usize::MAX, arguments: usize::MAX, is_anonymous: false };
    /// For what another node or a file of this one has already accepted.
    pub const TRUSTED: Self = Self::with_bulk_bytes(u32::MAX as usize);
    /// Enough for AUTH and HELLO.
    pub const BEFORE_LOGIN: Self = Self { bulk_bytes: 16 * 1024, arguments: 10, is_anonymous: true };

    pub const fn with_bulk_bytes(bulk_bytes: usize) -> Self {
        Self::new(bulk_bytes, i32::MAX as usize)
    }

    pub const fn new(bulk_bytes: usize, arguments: usize) -> Self {
        Self { bulk_bytes, arguments, is_anonymous: false }
    }
}

/// Input after which the connection cannot go on. The texts are Valkey's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("ERR Protocol error: invalid multibulk length")]
    ArgumentCount,
    #[error("ERR Protocol error: invalid bulk length")]
    BulkLength,
    #[error("ERR Protocol error: unauthenticated multibulk length")]
    AnonymousArgumentCount,
    #[error("ERR Protocol error: unauthenticated bulk length")]
    AnonymousBulkLength,
    #[error("ERR Protocol error: expected '$', got '{}'", char::from(*.0))]
    NotABulk(u8),
    #[error("ERR Protocol error: invalid CRLF in request")]
    LineEnd,
    #[error("ERR Protocol error: too big inline request")]
    InlineTooBig,
    #[error("ERR Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
}

/// What stands at the start of the input.
#[derive(Debug, PartialEq, Eq)]
pub enum Scanned {
    Incomplete,
    /// A request of `len` bytes. Its arguments have been filled in.
    Request {
        len: usize,
    },
    /// An inline request of `len` bytes, written again as a regular `frame`.
    Inline {
        len: usize,
        frame: Vec<u8>,
    },
    /// `len` bytes that ask for nothing, such as a blank line.
    Blank {
        len: usize,
    },
}

/// Remembers how far an unfinished request has been checked, so that no byte is checked on every read.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestScanner {
    checked: usize,
    arguments_left: usize,
}

impl RequestScanner {
    /// Scans the request at the start of `input`. After `Incomplete`, the next call must pass the
    /// same bytes with more behind them.
    #[inline]
    pub fn scan<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut Args<'a>,
    ) -> Result<Scanned, ProtocolError> {
        args.clear();
        match input.first() {
            None => return Ok(Scanned::Incomplete),
            Some(b'*') => {}
            Some(_) => return self.scan_inline(input),
        }
        if self.checked > 0 {
            if !self.take_arguments(input, limits, |_| {})? {
                return Ok(Scanned::Incomplete);
            }
            *self = Self::default();
        }
        let Some((count, header_len)) = read_header(input, ProtocolError::ArgumentCount)? else {
            return Ok(Scanned::Incomplete);
        };
        let Ok(count @ 1..) = usize::try_from(count) else { return Ok(Scanned::Blank { len: header_len }) };
        if count > limits.arguments {
            return Err(if limits.is_anonymous {
                ProtocolError::AnonymousArgumentCount
            } else {
                ProtocolError::ArgumentCount
            });
        }
        let mut progress = Self { checked: header_len, arguments_left: count };
        if progress.take_arguments(input, limits, |arg| args.push(arg))? {
            return Ok(Scanned::Request { len: progress.checked });
        }
        *self = progress;
        Ok(Scanned::Incomplete)
    }

    /// Returns whether the request is whole.
    #[inline(always)]
    fn take_arguments<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        mut take: impl FnMut(&'a [u8]),
    ) -> Result<bool, ProtocolError> {
        while self.arguments_left > 0 {
            let rest = input.get(self.checked..).unwrap_or_default();
            match rest.first() {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::NotABulk(other)),
            }
            let Some((len, start)) = read_header(rest, ProtocolError::BulkLength)? else { return Ok(false) };
            let len = usize::try_from(len).ok().filter(|&len| len <= limits.bulk_bytes);
            let end = start
                + len.ok_or(if limits.is_anonymous {
                    ProtocolError::AnonymousBulkLength
                } else {
                    ProtocolError::BulkLength
                })?;
            match rest.get(end..end + 2) {
                None => return Ok(false),
                Some(b"\r\n") => take(&rest[start..end]),
                Some(_) => return Err(ProtocolError::LineEnd),
            }
            self.checked += end + 2;
            self.arguments_left -= 1;
        }
        Ok(true)
    }

    #[cold]
    fn scan_inline(&mut self, input: &[u8]) -> Result<Scanned, ProtocolError> {
        let window = &input[..input.len().min(MAX_INLINE_BYTES)];
        let Some(found) = memchr::memchr(b'\n', window.get(self.checked..).unwrap_or_default()) else {
            self.checked = window.len();
            return if window.len() < input.len() {
                Err(ProtocolError::InlineTooBig)
            } else {
                Ok(Scanned::Incomplete)
            };
        };
        let len = std::mem::take(self).checked + found + 1;
        let words = inline::split_words(&input[..len]).ok_or(ProtocolError::UnbalancedQuotes)?;
        if words.is_empty() {
            return Ok(Scanned::Blank { len });
        }
        let mut frame = Vec::new();
        encode::request(&mut frame, &words);
        Ok(Scanned::Inline { len, frame })
    }
}

/// The arguments of a whole frame that a scanner has accepted or `encode::request` has written.
pub fn split_request(frame: &[u8]) -> Args<'_> {
    let mut args = Args::new();
    let scanned = RequestScanner::default().scan(frame, RequestLimits::NONE, &mut args);
    debug_assert_eq!(scanned, Ok(Scanned::Request { len: frame.len() }));
    args
}

/// The number after the type byte, and the length of its line.
#[inline(always)]
pub(super) fn read_header<E>(input: &[u8], malformed: E) -> Result<Option<(i64, usize)>, E> {
    let digit = |byte: &u8| i64::from(byte - b'0');
    match input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(ones), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(tens) * 10 + digit(ones), 5)))
        }
        _ => read_long_header(input).ok_or(malformed),
    }
}

fn read_long_header(input: &[u8]) -> Option<Option<(i64, usize)>> {
    match input.iter().take(MAX_HEADER_BYTES).position(|&byte| byte == b'\n') {
        Some(newline) => Some(Some((parse_i64(input.get(1..newline)?.strip_suffix(b"\r")?)?, newline + 1))),
        None => (input.len() < MAX_HEADER_BYTES).then_some(None),
    }
}

#[cfg(test)]
mod tests {
    use redis_protocol::resp2::{decode::decode, types::OwnedFrame};

    use super::*;

    const LIMITS: RequestLimits = RequestLimits::new(1000, 100);

    fn scan(input: &[u8]) -> Result<Scanned, ProtocolError> {
        RequestScanner::default().scan(input, LIMITS, &mut Args::new())
    }

    fn random_request(random: &mut fastrand::Rng) -> (Vec<Vec<u8>>, Vec<u8>) {
        let mut word =
            || (0..random.usize(..130)).map(|_| b"a\r\n$*1"[random.usize(..6)]).collect::<Vec<u8>>();
        let words: Vec<_> = (0..=word().len() % 20).map(|_| word()).collect();
        let mut frame = Vec::new();
        encode::request(&mut frame, &words);
        (words, frame)
    }

    #[test]
    fn a_request_reads_the_same_however_it_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scanner = RequestScanner::default();
        for _ in 0..2000 {
            let (words, frame) = random_request(&mut random);
            let mut args = Args::new();
            let mut arrived = random.usize(..frame.len());
            while arrived < frame.len() {
                assert_eq!(scanner.scan(&frame[..arrived], LIMITS, &mut args), Ok(Scanned::Incomplete));
                arrived += random.usize(1..40);
            }
            assert_eq!(scanner.scan(&frame, LIMITS, &mut args), Ok(Scanned::Request { len: frame.len() }));
            assert_eq!(args.to_vec(), words);
        }
    }

    #[test]
    fn whatever_is_accepted_redis_protocol_reads_alike() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let (_, mut frame) = random_request(&mut random);
            let damaged = random.usize(..frame.len());
            frame[damaged] = b"0129-$*\r\nx"[random.usize(..10)];
            let mut args = Args::new();
            if let Ok(Scanned::Request { len }) = RequestScanner::default().scan(&frame, LIMITS, &mut args) {
                let bulks = args.iter().map(|arg| OwnedFrame::BulkString(arg.to_vec())).collect();
                assert_eq!(decode(&frame).unwrap(), Some((OwnedFrame::Array(bulks), len)));
                accepted += 1;
            }
        }
        assert!((1000..19_000).contains(&accepted), "{accepted}");
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        assert_eq!(scan(b"*x\r\n"), Err(ProtocolError::ArgumentCount));
        assert_eq!(scan(b"*01\r\n"), Err(ProtocolError::ArgumentCount));
        assert_eq!(scan(b"*101\r\n"), Err(ProtocolError::ArgumentCount));
        assert_eq!(scan(b"*11111111111111111111111111"), Err(ProtocolError::ArgumentCount));
        assert_eq!(scan(b"*1\r\n$-1\r\n"), Err(ProtocolError::BulkLength));
        assert_eq!(scan(b"*1\r\n$1001\r\n"), Err(ProtocolError::BulkLength));
        assert_eq!(scan(b"*1\r\n*1\r\n"), Err(ProtocolError::NotABulk(b'*')));
        assert_eq!(scan(b"*1\r\n$1\r\nabc"), Err(ProtocolError::LineEnd));
        assert_eq!(scan(b"get \"a\n"), Err(ProtocolError::UnbalancedQuotes));
        assert_eq!(scan(&[b'a'; MAX_INLINE_BYTES + 1]), Err(ProtocolError::InlineTooBig));
    }

    #[test]
    fn inline_and_empty_requests() {
        let mut scanner = RequestScanner::default();
        assert_eq!(scanner.scan(b"GET", LIMITS, &mut Args::new()), Ok(Scanned::Incomplete));
        assert_eq!(
            scanner.scan(b"GET a\r\nPING", LIMITS, &mut Args::new()),
            Ok(Scanned::Inline { len: 7, frame: b"*2\r\n$3\r\nGET\r\n$1\r\na\r\n".to_vec() })
        );
        assert_eq!(scan(b"\r\n"), Ok(Scanned::Blank { len: 2 }));
        assert_eq!(scan(b"*-5\r\n"), Ok(Scanned::Blank { len: 5 }));
    }
}
