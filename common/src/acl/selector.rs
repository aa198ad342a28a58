//! One set of permissions: commands, keys and channels. A request has to fit one such set as a whole.

use std::sync::LazyLock;

use super::denial::Reason;
use crate::command::{Acl, Command, Flags, KeyFlags, table};
use crate::glob;
use crate::text::Keyword;

const UNKNOWN_NAME: &str = "Unknown command or category name in ACL";

static SCRIPTABLE: LazyLock<Vec<&Command>> = LazyLock::new(|| {
    table().all().iter().filter(|command| !command.flags.contains(Flags::NOSCRIPT)).collect()
});

#[derive(Clone, Debug, PartialEq, Eq)]
struct KeyPattern {
    glob: String,
    reads: bool,
    writes: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// The rules that have led to that, `+@all` or `-@all` first.
    command_rules: Vec<String>,
    keys: Vec<KeyPattern>,
    channels: Vec<String>,
}

impl Default for Selector {
    fn default() -> Self {
        Self {
            allowed: vec![false; table().all().len()],
            command_rules: vec!["-@all".to_owned()],
            keys: Vec::new(),
            channels: Vec::new(),
        }
    }
}

pub(super) fn category_named(name: &[u8]) -> Option<Acl> {
    Acl::all().iter_names().find(|(known, _)| name.is(known)).map(|(_, category)| category)
}

impl Selector {
    pub(super) fn apply(&mut self, rule: &str) -> Result<(), &'static str> {
        match rule.to_ascii_lowercase().as_str() {
            "allkeys" => return self.apply("~*"),
            "allchannels" => return self.apply("&*"),
            "allcommands" => return self.apply("+@all"),
            "nocommands" => return self.apply("-@all"),
            "resetkeys" => self.keys.clear(),
            "resetchannels" => self.channels.clear(),
            // Valkey 9.1 writes it for every user, and it is what all users have here.
            "alldbs" => {}
            _ if rule.contains(|letter: char| letter.is_whitespace() || letter.is_control()) => {
                return Err("Syntax error");
            }
            lower if rule.starts_with(['+', '-']) => self.apply_to_commands(lower)?,
            _ if rule.starts_with(['~', '%']) => self.add_keys(rule)?,
            _ => self.add_channels(rule.strip_prefix('&').ok_or("Syntax error")?)?,
        }
        Ok(())
    }

    fn apply_to_commands(&mut self, rule: &str) -> Result<(), &'static str> {
        let (is_allowed, name) = (rule.starts_with('+'), &rule[1..]);
        if name == "@all" {
            self.allowed.fill(is_allowed);
            self.command_rules.clear();
        } else if let Some(category) = name.strip_prefix('@') {
            let category = category_named(category.as_bytes()).ok_or(UNKNOWN_NAME)?;
            let members = table().all().iter().filter(|command| command.acl.contains(category));
            members.for_each(|command| self.allowed[command.id.index()] = is_allowed);
        } else {
            let command = table().named(name.as_bytes()).ok_or(UNKNOWN_NAME)?;
            command
                .subcommands
                .iter()
                .chain([&command.id])
                .for_each(|id| self.allowed[id.index()] = is_allowed);
        }
        self.command_rules.retain(|earlier| {
            earlier[1..] != *name && earlier[1..].split_once('|').is_none_or(|(parent, _)| parent != name)
        });
        self.command_rules.push(rule.to_owned());
        Ok(())
    }

    fn add_keys(&mut self, rule: &str) -> Result<(), &'static str> {
        let (rights, glob) = rule.split_once('~').ok_or("Syntax error")?;
        let [reads, writes] = match rights.to_ascii_uppercase().as_str() {
            "" | "%RW" | "%WR" => [true; 2],
            "%R" => [true, false],
            "%W" => [false, true],
            _ => return Err("Syntax error"),
        };
        if rule == "~*" {
            self.keys.clear();
        } else if self.has_all_keys(true) {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
                Try 'resetkeys' to start with an empty list of patterns",
            );
        }
        match self.keys.iter_mut().find(|known| known.glob == glob) {
            Some(known) => (known.reads, known.writes) = (known.reads || reads, known.writes || writes),
            None => self.keys.push(KeyPattern { glob: glob.to_owned(), reads, writes }),
        }
        Ok(())
    }

    fn add_channels(&mut self, glob: &str) -> Result<(), &'static str> {
        if glob == "*" {
            self.channels.clear();
        } else if self.has_all_channels() {
            return Err(
                "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
                effect. Try 'resetchannels' to start with an empty list of channels",
            );
        }
        self.channels.retain(|known| known != glob);
        self.channels.push(glob.to_owned());
        Ok(())
    }

    fn has_all_keys(&self, to_write: bool) -> bool {
        self.keys.iter().any(|pattern| pattern.glob == "*" && pattern.reads && (pattern.writes || !to_write))
    }

    fn has_all_channels(&self) -> bool {
        self.channels == ["*"]
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.has_all_keys(true) && self.has_all_channels() && !self.allowed.contains(&false)
    }

    pub(super) fn allows_any_script(&self) -> bool {
        self.has_all_keys(true)
            && self.has_all_channels()
            && SCRIPTABLE.iter().all(|command| self.allowed[command.id.index()])
    }

    pub(super) fn channels(&self) -> &[String] {
        &self.channels
    }

    /// The error has what was denied: the command's name, or an argument.
    pub(super) fn check<'a>(
        &self,
        command: &Command,
        request: &[&'a [u8]],
    ) -> Result<(), (Reason, &'a [u8])> {
        if !self.allowed[command.id.index()] {
            return Err((Reason::Command, command.name.as_bytes()));
        }
        for run in command.key_runs(request).into_iter().filter(|run| !run.flags.contains(KeyFlags::NOT_KEY))
        {
            let (reads, writes) = needs(command, request, run.flags);
            let fits = |key| {
                self.keys.iter().any(|own| {
                    (own.reads || !reads)
                        && (own.writes || !writes)
                        && glob::matches(own.glob.as_bytes(), key)
                })
            };
            if let Some(key) =
                run.positions().filter_map(|position| request.get(position)).find(|key| !fits(key))
            {
                return Err((Reason::Key, key));
            }
        }
        // They name keys that cannot be known in advance.
        let pattern = command.sort_patterns(request).into_iter().find(|pattern| pattern.contains(&b'*'));
        if let Some(pattern) = pattern.filter(|_| !self.has_all_keys(false)) {
            return Err((Reason::Key, pattern));
        }
        let channels = match command.name {
            "publish" | "spublish" => &request[1..2],
            "subscribe" | "ssubscribe" | "psubscribe" => &request[1..],
            _ => &[],
        };
        // No pattern can be shown to lie within another, so it has to be one of the user's own.
        let fits = |channel: &[u8], own: &String| match command.name {
            "psubscribe" => own == "*" || own.as_bytes() == channel,
            _ => glob::matches(own.as_bytes(), channel),
        };
        channels
            .iter()
            .find(|channel| !self.channels.iter().any(|own| fits(channel, own)))
            .map_or(Ok(()), |channel| Err((Reason::Channel, channel)))
    }

    /// Its commands, keys and channels, as rules.
    pub(super) fn parts(&self) -> [String; 3] {
        let key = |pattern: &KeyPattern| {
            let rights = if pattern.reads == pattern.writes {
                ""
            } else if pattern.reads {
                "%R"
            } else {
                "%W"
            };
            format!("{rights}~{}", pattern.glob)
        };
        let channels: Vec<_> = self.channels.iter().map(|glob| format!("&{glob}")).collect();
        [
            self.command_rules.join(" "),
            self.keys.iter().map(key).collect::<Vec<_>>().join(" "),
            channels.join(" "),
        ]
    }

    pub(super) fn rules(&self) -> String {
        let [commands, keys, channels] = self.parts();
        let parts: [&str; 4] =
            [&keys, if self.has_all_channels() { "" } else { "resetchannels" }, &channels, &commands];
        parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
    }
}

/// Whether a request reads a key's contents, and whether it changes them.
fn needs(command: &Command, request: &[&[u8]], flags: KeyFlags) -> (bool, bool) {
    let has = |from: usize, word| request.iter().skip(from).any(|arg| arg.is(word));
    match command.name {
        "set" => (has(3, "get"), true),
        "bitfield" => (true, has(2, "set") || has(2, "incrby")),
        _ => (
            flags.contains(KeyFlags::ACCESS),
            flags.intersects(KeyFlags::INSERT | KeyFlags::DELETE | KeyFlags::UPDATE),
        ),
    }
}
