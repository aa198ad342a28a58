//! The kinds of value that settings have. The error texts are those of Valkey's CONFIG SET.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use crate::address::Address;

/// A type that a setting can have.
pub trait SettingValue: Sized {
    /// Whether the text holds several values.
    const LIST: bool = false;
    /// Whether errors must not quote it. Such a setting can also be read from a file.
    const SECRET: bool = false;

    fn parse(text: &str) -> Result<Self, String>;

    fn show(&self) -> String;
}

/// An integer within bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ranged<const MIN: i64, const MAX: i64>(pub i64);

impl<const MIN: i64, const MAX: i64> SettingValue for Ranged<MIN, MAX> {
    fn parse(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(value) if (MIN..=MAX).contains(&value) => Ok(Self(value)),
            Ok(_) => Err(format!("argument must be between {MIN} and {MAX} inclusive")),
            Err(_) => Err("argument couldn't be parsed into an integer".to_owned()),
        }
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// A port; 0 stands for none, or for the usual one.
impl SettingValue for u16 {
    fn parse(text: &str) -> Result<Self, String> {
        Ranged::<0, 65535>::parse(text).map(|port| port.0 as u16)
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// A port that must be given.
impl SettingValue for std::num::NonZeroU16 {
    fn parse(text: &str) -> Result<Self, String> {
        Ranged::<1, 65535>::parse(text).map(|port| Self::new(port.0 as u16).unwrap_or(Self::MIN))
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// A size of at least `MIN` bytes. As in Redis, `k` is 1000 and `kb` is 1024.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes<const MIN: usize = 0, const MAX: usize = { isize::MAX as usize }>(pub usize);

impl<const MIN: usize, const MAX: usize> SettingValue for Bytes<MIN, MAX> {
    fn parse(text: &str) -> Result<Self, String> {
        let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
        let scale: Option<usize> = match unit.to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "k" => Some(1000),
            "kb" => Some(1 << 10),
            "m" => Some(1_000_000),
            "mb" => Some(1 << 20),
            "g" => Some(1_000_000_000),
            "gb" => Some(1 << 30),
            _ => None,
        };
        match scale.and_then(|scale| scale.checked_mul(digits.parse().ok()?)) {
            Some(bytes) if (MIN..=MAX).contains(&bytes) => Ok(Self(bytes)),
            Some(_) => Err(format!("argument must be between {MIN} and {MAX} inclusive")),
            None => Err("argument must be a memory value".to_owned()),
        }
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// A number of worker threads; `auto` is one for each core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threads(pub usize);

impl SettingValue for Threads {
    fn parse(text: &str) -> Result<Self, String> {
        if text == "auto" {
            return Ok(Self(std::thread::available_parallelism().map_or(1, usize::from)));
        }
        Ranged::<1, 1024>::parse(text).map(|count| Self(count.0 as usize))
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

impl SettingValue for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" | "true" => Ok(true),
            "no" | "false" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".to_owned()),
        }
    }

    fn show(&self) -> String {
        if *self { "yes" } else { "no" }.to_owned()
    }
}

impl SettingValue for IpAddr {
    fn parse(text: &str) -> Result<Self, String> {
        if text == "localhost" {
            return Ok(Ipv4Addr::LOCALHOST.into());
        }
        text.trim_start_matches('[')
            .trim_end_matches(']')
            .parse()
            .map_err(|_| "argument must be an IP address".to_owned())
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl SettingValue for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

/// A password. It is empty if there is none.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// Without the line end that editors add.
    pub fn from_file(path: &std::path::Path) -> std::io::Result<Self> {
        let text = super::layers::read_text(path)?;
        let text = Some(text.trim_end_matches(['\r', '\n'])).filter(|text| !text.is_empty());
        text.map(|text| Self(text.to_owned())).ok_or_else(|| std::io::Error::other("it is empty"))
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("(secret)")
    }
}

impl SettingValue for Secret {
    const SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        Ok(Self(text.to_owned()))
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

impl SettingValue for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() { Err("argument must be a path".to_owned()) } else { Ok(text.into()) }
    }

    fn show(&self) -> String {
        self.display().to_string()
    }
}

impl SettingValue for Address {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse()
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// Empty text is `None`.
impl<T: SettingValue> SettingValue for Option<T> {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() { Ok(None) } else { T::parse(text).map(Some) }
    }

    fn show(&self) -> String {
        self.as_ref().map(T::show).unwrap_or_default()
    }
}

/// Values are separated by spaces or commas.
impl<T: SettingValue> SettingValue for Vec<T> {
    const LIST: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        text.split([' ', ',']).filter(|item| !item.is_empty()).map(T::parse).collect()
    }

    fn show(&self) -> String {
        self.iter().map(T::show).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_redis_units() {
        let parse = |text| Bytes::<0>::parse(text).map(|size| size.0);
        assert_eq!(parse("1k"), Ok(1000));
        assert_eq!(parse("512MB"), Ok(512 << 20));
        for bad in ["", "mb", "1tb", "-1", "1.5gb", "99999999999999gb", "1é"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
        assert!(Bytes::<1024>::parse("1k").is_err());
    }
}
