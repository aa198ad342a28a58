//! A node to start from: `HOST:PORT`, or a URL as Redis clients take it.

use super::{Secret, SettingValue};
use crate::address::Address;

const DEFAULT_PORT: u16 = 6379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seed {
    pub address: Address,
    pub uses_tls: bool,
    pub user: String,
    pub password: Secret,
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).ok()
}

impl SettingValue for Seed {
    fn parse(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = text.split_once("://") else {
            return Ok(Self {
                address: text.parse()?,
                uses_tls: false,
                user: String::new(),
                password: Secret::default(),
            });
        };
        let uses_tls = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err("a URL has to start with redis:// or rediss://".to_owned()),
        };
        let (login, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (place, "" | "0") = place.split_once('/').unwrap_or((place, "")) else {
            return Err("a seed takes no database and no options".to_owned());
        };
        // As in redis-cli, one word alone is the password.
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let (user, password) =
            unescape(user).zip(unescape(password)).ok_or("a % in the login has to be written %25")?;
        let has_port = place.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let address = if has_port { place.parse() } else { format!("{place}:{DEFAULT_PORT}").parse() }?;
        Ok(Self { address, uses_tls, user, password: password.into() })
    }

    fn show(&self) -> String {
        self.address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_and_urls() {
        for (text, expected) in [
            ("[::1]:7000", "[::1]:7000 false  "),
            ("redis://node", "node:6379 false  "),
            ("REDIS://[::1]/0", "[::1]:6379 false  "),
            ("rediss://ann:p%40ss:w@rd@node:1/", "node:1 true ann p@ss:w@rd"),
            ("redis://:secret@node:1", "node:1 false  secret"),
        ] {
            let Seed { address, uses_tls, user, password } = Seed::parse(text).unwrap();
            assert_eq!(format!("{address} {uses_tls} {user} {}", password.reveal()), expected);
        }
        for bad in ["http://node", "redis://node/3", "redis://:%x@node", "redis://", "node"] {
            assert!(Seed::parse(bad).is_err(), "{bad}");
        }
    }
}
