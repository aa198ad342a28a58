//! Showing users' bytes in messages.

use std::borrow::Cow;

/// How much of an argument an error message repeats.
pub(crate) const QUOTED_BYTES: usize = 128;

/// The start of `bytes` as text. Line breaks stay; the reply encoder and the log escape them.
pub fn excerpt(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&bytes[..bytes.len().min(QUOTED_BYTES)])
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Matching of options, which Redis reads in any case.
pub trait Keyword {
    fn is(&self, keyword: &str) -> bool;
}

impl Keyword for [u8] {
    #[inline]
    fn is(&self, keyword: &str) -> bool {
        self.eq_ignore_ascii_case(keyword.as_bytes())
    }
}

/// A web page can make a browser send commands in an HTTP body; these command names give it away.
pub fn betrays_http(name: &[u8]) -> bool {
    name.is("post") || name.is("host:")
}
