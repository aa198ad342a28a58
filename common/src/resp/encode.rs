//! Appends RESP frames to a buffer.

use super::Protocol;

pub const OK: &[u8] = b"+OK\r\n";
pub const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
pub const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// A type byte, a number and a line end: an integer, or the header of a bulk or an aggregate.
#[inline]
pub fn header(out: &mut Vec<u8>, kind: u8, number: usize) {
    match number {
        0..10 => out.extend_from_slice(&[kind, b'0' + number as u8, b'\r', b'\n']),
        10..100 => {
            out.extend_from_slice(&[kind, b'0' + number as u8 / 10, b'0' + number as u8 % 10, b'\r', b'\n'])
        }
        _ => raw_line(out, kind, itoa::Buffer::new().format(number).as_bytes()),
    }
}

#[inline]
fn raw_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.reserve(text.len() + 3);
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// A one-line frame. Line breaks become spaces, so that users' text cannot forge a second reply.
pub fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

pub fn simple(out: &mut Vec<u8>, text: impl AsRef<[u8]>) {
    line(out, b'+', text.as_ref());
}

/// `message` starts with its code, as in `ERR syntax error`.
pub fn error(out: &mut Vec<u8>, message: impl AsRef<[u8]>) {
    line(out, b'-', message.as_ref());
}

#[inline]
pub fn integer(out: &mut Vec<u8>, value: i64) {
    raw_line(out, b':', itoa::Buffer::new().format(value).as_bytes());
}

#[inline]
pub fn bulk(out: &mut Vec<u8>, bytes: impl AsRef<[u8]>) {
    let bytes = bytes.as_ref();
    out.reserve(bytes.len() + 16);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn array(out: &mut Vec<u8>, len: usize) {
    header(out, b'*', len);
}

pub fn null(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(match protocol {
        Protocol::Resp2 => b"$-1\r\n",
        Protocol::Resp3 => b"_\r\n",
    });
}

pub fn null_array(out: &mut Vec<u8>, protocol: Protocol) {
    out.extend_from_slice(match protocol {
        Protocol::Resp2 => b"*-1\r\n",
        Protocol::Resp3 => b"_\r\n",
    });
}

pub fn map(out: &mut Vec<u8>, protocol: Protocol, pairs: usize) {
    match protocol {
        Protocol::Resp2 => array(out, pairs * 2),
        Protocol::Resp3 => header(out, b'%', pairs),
    }
}

pub fn set(out: &mut Vec<u8>, protocol: Protocol, len: usize) {
    header(out, if protocol == Protocol::Resp3 { b'~' } else { b'*' }, len);
}

/// The header of a message that answers no request, such as a published one.
pub fn push(out: &mut Vec<u8>, protocol: Protocol, len: usize) {
    header(out, if protocol == Protocol::Resp3 { b'>' } else { b'*' }, len);
}

/// Text meant to be shown as it is, such as INFO's.
pub fn verbatim(out: &mut Vec<u8>, protocol: Protocol, text: impl AsRef<[u8]>) {
    let text = text.as_ref();
    if protocol == Protocol::Resp2 {
        return bulk(out, text);
    }
    header(out, b'=', text.len() + 4);
    out.extend_from_slice(b"txt:");
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// The reply to a HELP subcommand.
pub fn lines<T: AsRef<[u8]>>(out: &mut Vec<u8>, lines: &[T]) {
    array(out, lines.len());
    lines.iter().for_each(|text| simple(out, text));
}

/// An array of bulk strings, which is what a request is.
pub fn request<T: AsRef<[u8]>>(out: &mut Vec<u8>, args: &[T]) {
    array(out, args.len());
    args.iter().for_each(|arg| bulk(out, arg));
}

/// The frame that `write` makes, on its own.
pub fn frame(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headers_of_every_width() {
        for number in (0..1100).chain([usize::MAX]) {
            let mut out = Vec::new();
            header(&mut out, b'*', number);
            assert_eq!(out, format!("*{number}\r\n").as_bytes());
        }
    }

    #[test]
    fn text_cannot_break_out_of_an_error() {
        let mut out = Vec::new();
        error(&mut out, "ERR 'a\r\n+OK'");
        assert_eq!(out, b"-ERR 'a  +OK'\r\n");
    }
}
