//! The ways in which a command can end without its normal reply.

use std::borrow::Cow;

use crate::store::WrongType;

pub(crate) type Outcome = Result<(), Error>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// An error reply, code first. It replaces whatever the handler had written.
    Reply(Cow<'static, str>),
    /// The reply has outgrown the client's output limit, so the connection closes.
    Overflow,
    /// There is no reply yet; the session says what the connection waits for.
    Suspended,
}

impl Error {
    pub(crate) const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub(crate) const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub(crate) const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub(crate) const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub(crate) const SUM_OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub(crate) const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");

    pub(crate) const fn fixed(message: &'static str) -> Self {
        Self::Reply(Cow::Borrowed(message))
    }
}

impl From<&'static str> for Error {
    fn from(message: &'static str) -> Self {
        Self::fixed(message)
    }
}

impl From<String> for Error {
    fn from(message: String) -> Self {
        Self::Reply(message.into())
    }
}

impl From<WrongType> for Error {
    fn from(WrongType: WrongType) -> Self {
        Self::WRONG_TYPE
    }
}
