//! A reply, with every distinction that the wire makes.

use std::fmt;

use slotwise_common::resp::{Element, elements};

/// It equals a text when it prints as that text: `OK`, `-ERR why`, `(nil)`, `[a, 1, [b]]`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// With the type byte.
    Scalar(u8, Vec<u8>),
    Null(u8),
    /// A map holds its keys and values in turn.
    Aggregate(u8, Vec<Value>),
}

impl Value {
    pub fn parse(frame: &[u8]) -> Self {
        let element = Element::read(frame).unwrap().unwrap();
        match element.text {
            Some(text) => Self::Scalar(element.kind, text.to_vec()),
            None if element.kind == b'_' || frame[1] == b'-' => Self::Null(element.kind),
            None => Self::Aggregate(element.kind, elements(frame).map(Self::parse).collect()),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Scalar(b'-' | b'!', _))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null(_))
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Scalar(b'=', text) => &text[4..],
            Self::Scalar(_, text) if !self.is_error() => text,
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Ok(integer) = self.to_string().parse() else { panic!("expected an integer, got {self}") };
        integer
    }

    #[track_caller]
    pub fn items(&self) -> &[Self] {
        let Self::Aggregate(_, items) = self else { panic!("expected an aggregate, got {self}") };
        items
    }

    /// The value under `name` in a map, or in a list of names and values.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Self {
        let Some(pair) = self.items().chunks(2).find(|pair| pair[0] == name) else {
            panic!("{self} has no {name}")
        };
        &pair[1]
    }

    /// An aggregate with its elements sorted in groups of `group`; anything else as it is.
    pub fn sorted(&self, group: usize) -> Self {
        let Self::Aggregate(kind, items) = self else { return self.clone() };
        let mut groups: Vec<_> = items.chunks(group).collect();
        groups.sort();
        Self::Aggregate(*kind, groups.concat())
    }
}

impl fmt::Display for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar(_, text) if self.is_error() => {
                write!(formatter, "-{}", String::from_utf8_lossy(text))
            }
            Self::Scalar(..) => formatter.write_str(&String::from_utf8_lossy(self.bytes())),
            Self::Null(_) => formatter.write_str("(nil)"),
            Self::Aggregate(_, items) => {
                write!(formatter, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(", "))
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scalar(kind, text) => write!(formatter, "{}\"{}\"", char::from(*kind), text.escape_ascii()),
            Self::Null(kind) => write!(formatter, "{}nil", char::from(*kind)),
            Self::Aggregate(kind, items) => write!(formatter, "{}{items:?}", char::from(*kind)),
        }
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, text: &&str) -> bool {
        let printed = self.to_string();
        printed == *text
    }
}

impl PartialEq<String> for Value {
    fn eq(&self, text: &String) -> bool {
        *self == text.as_str()
    }
}

impl PartialEq<i64> for Value {
    fn eq(&self, integer: &i64) -> bool {
        *self == Self::Scalar(b':', integer.to_string().into_bytes())
    }
}
