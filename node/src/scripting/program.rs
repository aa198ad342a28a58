//! Scripts, libraries and their functions, and the first line that declares them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slotwise_common::text::{Keyword, excerpt};

use crate::request::Error;

bitflags::bitflags! {
    /// What a script or function declares about itself.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Self::NAMES.iter().position(|known| name.is(known)).map(|bit| Self::from_bits_retain(1 << bit))
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter().map(|flag| Self::NAMES[flag.bits().trailing_zeros() as usize])
    }
}

/// Which family of commands runs a program, and can kill it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Script,
    Function,
}

/// Source code. Workers keep what they have compiled from it for as long as it exists.
pub(crate) struct Source {
    pub(super) id: u64,
    pub(crate) text: Box<[u8]>,
}

impl Source {
    pub(super) fn new(text: &[u8]) -> Arc<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { id: NEXT_ID.fetch_add(1, Relaxed), text: text.into() })
    }

    /// The text without its shebang. The line break stays, so that line numbers are right.
    pub(super) fn code(&self) -> &[u8] {
        let is_declared = self.text.starts_with(b"#!");
        &self.text[is_declared.then(|| memchr::memchr(b'\n', &self.text)).flatten().unwrap_or(0)..]
    }
}

/// The engine and the options in a first line of `#!engine option...`, if that line ends.
fn shebang(after_mark: &[u8]) -> Option<(&[u8], impl Iterator<Item = &[u8]>)> {
    let mut words = after_mark[..memchr::memchr(b'\n', after_mark)?].split(u8::is_ascii_whitespace);
    Some((words.next()?, words.filter(|word| !word.is_empty())))
}

/// The value in `name=value`, without its quotes.
fn option_value<'a>(option: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (_, value) = option.split_at_checked(prefix.len()).filter(|(name, _)| name.is(prefix))?;
    Some(match value {
        [b'"', inner @ .., b'"'] | [b'\'', inner @ .., b'\''] => inner,
        _ => value,
    })
}

/// What EVAL runs.
#[derive(Clone)]
pub(crate) struct Script {
    pub(crate) source: Arc<Source>,
    /// `None` without a shebang, which gives the lenient rules of Redis 6.
    pub(crate) flags: Option<ScriptFlags>,
}

impl Script {
    pub(crate) fn parse(text: &[u8]) -> Result<Self, Error> {
        Ok(Self { flags: Self::declared_flags(text)?, source: Source::new(text) })
    }

    pub(crate) fn declared_flags(text: &[u8]) -> Result<Option<ScriptFlags>, Error> {
        let Some(rest) = text.strip_prefix(b"#!") else { return Ok(None) };
        let (engine, options) = shebang(rest).ok_or("ERR Invalid script shebang")?;
        let mut flags = ScriptFlags::empty();
        for option in options {
            let names = option_value(option, "flags=")
                .ok_or_else(|| format!("ERR Unknown lua shebang option: {}", excerpt(option)))?;
            for name in names.split(|byte| *byte == b',').filter(|_| !names.is_empty()) {
                flags |= ScriptFlags::named(name)
                    .ok_or_else(|| format!("ERR Unexpected flag in script shebang: {}", excerpt(name)))?;
            }
        }
        if !engine.is("lua") {
            return Err(format!("ERR Could not find scripting engine '{}'", excerpt(engine)).into());
        }
        Ok(Some(flags))
    }

    pub(crate) fn into_callee(self) -> Callee {
        Callee { kind: Kind::Script, source: self.source, index: 0, flags: self.flags }
    }
}

/// What FUNCTION LOAD adds.
pub(crate) struct Library {
    pub(crate) name: String,
    pub(crate) source: Arc<Source>,
    /// In the order in which its code registers them.
    pub(crate) functions: Vec<Function>,
}

pub(crate) struct Function {
    pub(crate) name: String,
    pub(crate) description: Option<Vec<u8>>,
    pub(crate) flags: ScriptFlags,
}

impl Function {
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.name.len() + self.description.as_ref().map_or(0, Vec::len)
    }
}

impl Library {
    pub(super) const BAD_NAME: &str = "Library names can only contain letters, numbers, or underscores(_) and must \
        be at least one character long";

    pub(super) fn valid_name(name: &[u8]) -> Option<String> {
        let is_valid =
            !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
        is_valid.then(|| String::from_utf8_lossy(name).into_owned())
    }

    pub(crate) fn declared_name(text: &[u8]) -> Result<String, Error> {
        let rest = text.strip_prefix(b"#!").ok_or("ERR Missing library metadata")?;
        let (engine, options) = shebang(rest).ok_or("ERR Invalid library metadata")?;
        let mut name = None;
        for option in options {
            let value = option_value(option, "name=")
                .ok_or_else(|| format!("ERR Invalid metadata value given: {}", excerpt(option)))?;
            if name.replace(value).is_some() {
                return Err("ERR Invalid metadata value, name argument was given multiple times".into());
            }
        }
        let name = Self::valid_name(name.ok_or("ERR Library name was not given")?)
            .ok_or_else(|| format!("ERR {}", Self::BAD_NAME))?;
        if engine.is("lua") {
            Ok(name)
        } else {
            Err(format!("ERR Engine '{}' not found", excerpt(engine)).into())
        }
    }
}

/// A script or a function that is about to run.
pub(crate) struct Callee {
    pub(crate) kind: Kind,
    pub(super) source: Arc<Source>,
    /// Which of a library's functions it is.
    pub(super) index: usize,
    pub(crate) flags: Option<ScriptFlags>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_first_line_is_read_or_refused_and_never_reaches_lua() {
        let parts = ["lua", " ", "\r", "\n", "flags=", "name=", "\"", "'", ",", "no-writes", "a", "\u{e9}"];
        let mut random = fastrand::Rng::with_seed(1);
        let (mut scripts, mut libraries) = (0, 0);
        for _ in 0..50_000 {
            let rest: String = (0..random.usize(..6)).map(|_| random.choice(parts).unwrap()).collect();
            let text = format!("#!lua {rest}").into_bytes();
            libraries += usize::from(Library::declared_name(&text).is_ok());
            if let Ok(script) = Script::parse(&text) {
                assert!(script.source.code().starts_with(b"\n"));
                scripts += 1;
            }
        }
        assert!(scripts > 0 && libraries > 0);
    }
}
