//! The ways in which a step of a transaction can fail. On a link, each is an error reply.

use slotwise_common::resp::encode;

use crate::request::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Setback {
    /// Nothing has changed, and a later attempt may succeed.
    Passing(String),
    /// Some slots are not where they were thought to be. The text is that of `placement::Statuses`.
    Misplaced(String),
    /// A watched key has changed.
    Changed,
    /// Nothing has changed, and this is the client's error.
    Refused(String),
    /// The transaction may have committed, and this is the client's error.
    Doubtful(String),
    /// A link has failed, with messages perhaps delivered.
    Lost(String),
}

impl Setback {
    pub(super) fn passing(reason: &str) -> Self {
        Self::Passing(reason.to_owned())
    }

    pub(super) fn malformed() -> Self {
        Self::Refused("ERR a message between the nodes of a transaction is malformed".to_owned())
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let (code, text) = match self {
            Self::Passing(text) | Self::Lost(text) => ("PASSING", text.as_str()),
            Self::Misplaced(text) => ("MISPLACED", text.as_str()),
            Self::Changed => ("CHANGED", ""),
            Self::Refused(text) => ("REFUSED", text.as_str()),
            Self::Doubtful(text) => ("DOUBTFUL", text.as_str()),
        };
        encode::error(out, format!("{code} {text}"));
    }

    pub(super) fn read(reply: &[u8]) -> Option<Self> {
        let error = String::from_utf8_lossy(reply.strip_prefix(b"-")?);
        let (code, text) = error.trim_end_matches("\r\n").split_once(' ').unwrap_or_default();
        Some(match code {
            "PASSING" => Self::passing(text),
            "MISPLACED" => Self::Misplaced(text.to_owned()),
            "CHANGED" => Self::Changed,
            "REFUSED" => Self::Refused(text.to_owned()),
            "DOUBTFUL" => Self::Doubtful(text.to_owned()),
            _ => Self::Lost(error.into_owned()),
        })
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        if let Error::Reply(message) = error {
            Self::Refused(message.into_owned())
        } else {
            Self::malformed()
        }
    }
}
