//! One user: whether and how it can log in, and what it may do then.

use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;

use super::denial::{Denial, Reason};
use super::selector::Selector;
use crate::command::{Command, Flags};
use crate::text::{excerpt, hex};

/// The most that a user's rules take as text.
const MAX_RULE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    pub(super) name: String,
    pub(super) is_enabled: bool,
    pub(super) takes_any_password: bool,
    /// SHA-256, in hexadecimal.
    pub(super) passwords: Vec<String>,
    /// The first is the one that rules outside parentheses change.
    pub(super) selectors: Vec<Selector>,
}

fn hash(password: &[u8]) -> String {
    hex(digest(&SHA256, password).as_ref())
}

impl User {
    /// It can do nothing.
    pub fn named(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            is_enabled: false,
            takes_any_password: false,
            passwords: Vec::new(),
            selectors: vec![Selector::default()],
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The error quotes no password.
    pub fn with_rules(mut self, rules: &[&[u8]]) -> Result<Self, String> {
        let mut rules = rules.iter();
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unmatched =
                    || format!("Unmatched parenthesis in acl selector starting at '{}'.", excerpt(first));
                rule.extend([b" ", *rules.next().ok_or_else(unmatched)?].concat());
            }
            let shown = if matches!(rule.first(), Some(b'>' | b'<')) { &rule[..1] } else { &rule };
            self.apply(&rule)
                .map_err(|reason| format!("Error in ACL SETUSER modifier '{}': {reason}", excerpt(shown)))?;
        }
        (self.rules().len() <= MAX_RULE_BYTES)
            .then_some(self)
            .ok_or_else(|| format!("A user's rules cannot exceed {MAX_RULE_BYTES} bytes"))
    }

    fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(hash(password)),
            [b'<', password @ ..] => self.remove_password(&hash(password))?,
            [sign @ (b'#' | b'!'), hash @ ..] => {
                if hash.len() != 64 || !hash.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')) {
                    return Err(
                        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters",
                    );
                }
                let hash = String::from_utf8_lossy(hash).into_owned();
                if *sign == b'#' { self.add_password(hash) } else { self.remove_password(&hash)? }
            }
            _ => self.apply_word(str::from_utf8(rule).map_err(|_| "Syntax error")?)?,
        }
        Ok(())
    }

    fn apply_word(&mut self, rule: &str) -> Result<(), &'static str> {
        match rule.to_ascii_lowercase().as_str() {
            word @ ("on" | "off") => self.is_enabled = word == "on",
            word @ ("nopass" | "resetpass") => {
                (self.takes_any_password, self.passwords) = (word == "nopass", Vec::new())
            }
            "reset" => *self = Self::named(&self.name),
            "clearselectors" => self.selectors.truncate(1),
            // Payloads are always checked.
            "sanitize-payload" => {}
            _ if let Some(rules) = rule.strip_prefix('(').and_then(|rules| rules.strip_suffix(')')) => {
                let mut selector = Selector::default();
                rules.split_whitespace().try_for_each(|rule| selector.apply(rule))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.takes_any_password = false;
        self.passwords.extend((!self.passwords.contains(&hash)).then_some(hash));
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), &'static str> {
        let found = self.passwords.extract_if(.., |known| known == hash).next();
        found.map(drop).ok_or("The password you are trying to remove from the user does not exist")
    }

    /// It takes as long whichever password is nearly right.
    pub(super) fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let matches = self
            .passwords
            .iter()
            .fold(false, |matches, known| matches | bool::from(known.as_bytes().ct_eq(given.as_bytes())));
        self.is_enabled && (self.takes_any_password || matches)
    }

    pub(super) fn needs_no_login(&self) -> bool {
        self.is_enabled && self.takes_any_password
    }

    pub(crate) fn is_unrestricted(&self) -> bool {
        self.selectors.iter().any(Selector::allows_everything)
    }

    /// Whether no command of a script's could be denied.
    pub fn allows_any_script(&self) -> bool {
        self.selectors.iter().any(Selector::allows_any_script)
    }

    /// Whether it may still hear all that it could as `earlier`.
    pub(super) fn has_channels_of(&self, earlier: &Self) -> bool {
        let own = || self.selectors.iter().flat_map(Selector::channels);
        earlier
            .selectors
            .iter()
            .flat_map(Selector::channels)
            .all(|channel| own().any(|own| own == "*" || own == channel))
    }

    pub fn check(&self, command: &Command, request: &[&[u8]]) -> Result<(), Denial> {
        let mut nearest = (Reason::Command, command.name.as_bytes());
        for selector in &self.selectors {
            match selector.check(command, request) {
                Err(denied) if !command.flags.contains(Flags::NO_AUTH) => {
                    nearest = if denied.0 > nearest.0 { denied } else { nearest }
                }
                _ => return Ok(()),
            }
        }
        Err(Denial::new(nearest.0, self.name.as_bytes(), nearest.1))
    }

    /// For a command whose keys and categories are not known.
    pub fn check_unknown(&self, name: &[u8]) -> Result<(), Denial> {
        self.is_unrestricted()
            .then_some(())
            .ok_or_else(|| Denial::new(Reason::Command, self.name.as_bytes(), &name.to_ascii_lowercase()))
    }

    /// The rules for what it may do, without those for logging in.
    pub fn permissions(&self) -> impl Iterator<Item = String> {
        let own: Vec<_> = self.selectors[0].rules().split(' ').map(str::to_owned).collect();
        own.into_iter().chain(self.selectors[1..].iter().map(|selector| format!("({})", selector.rules())))
    }

    pub(super) fn flags(&self) -> Vec<&'static str> {
        [if self.is_enabled { "on" } else { "off" }]
            .into_iter()
            .chain(self.takes_any_password.then_some("nopass"))
            .collect()
    }

    /// Its line in ACL LIST, and in the file.
    pub(super) fn rules(&self) -> String {
        let login = self
            .flags()
            .into_iter()
            .map(str::to_owned)
            .chain(self.passwords.iter().map(|hash| format!("#{hash}")));
        format!("user {} {}", self.name, login.chain(self.permissions()).collect::<Vec<_>>().join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_user_reads_back_from_its_rules() {
        let rules: Vec<_> = "on off nopass resetpass reset >a >b <a ~* ~a* %R~b %W~b allkeys resetkeys &* &c resetchannels +@all -@all \
            +@read -@dangerous +get -config +config|get -client|kill +@nothing (+get_~x) (&y_+@pubsub) clearselectors ( % ~ #1".split(' ').collect();
        let mut random = fastrand::Rng::with_seed(1);
        let mut user = User::named("ann");
        for _ in 0..3000 {
            let rule = rules[random.usize(..rules.len())].replace('_', " ");
            user = user.clone().with_rules(&[rule.as_bytes()]).unwrap_or(user);
            let text = user.rules();
            assert_eq!(
                User::named("ann")
                    .with_rules(&text.split(' ').skip(2).map(str::as_bytes).collect::<Vec<_>>()),
                Ok(user.clone())
            );
        }
    }
}
