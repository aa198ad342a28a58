//! Finding a command by name.

use std::sync::LazyLock;

use hashbrown::HashTable;

use super::entry::{Command, CommandId};
use crate::text::{Keyword, QUOTED_BYTES, excerpt};

/// Longer names are no commands, and are not worth hashing.
const MAX_NAME_BYTES: usize = 32;

/// All commands and subcommands.
pub struct CommandTable {
    commands: Vec<Command>,
    top_level: HashTable<CommandId>,
}

pub fn table() -> &'static CommandTable {
    static TABLE: LazyLock<CommandTable> = LazyLock::new(CommandTable::build);
    &TABLE
}

/// Why a request names nothing that can run.
#[derive(Clone, Copy, Debug)]
pub enum Unrunnable<'a> {
    Unknown,
    UnknownSubcommand(&'a Command),
    Arity(&'a Command),
}

impl Unrunnable<'_> {
    /// The error reply, in Valkey's words.
    pub fn message(self, args: &[&[u8]]) -> String {
        let arg = |index: usize| excerpt(args.get(index).copied().unwrap_or_default());
        match self {
            Self::Arity(command) => command.wrong_arity(),
            Self::UnknownSubcommand(parent) => {
                format!("ERR unknown subcommand '{}'. Try {} HELP.", arg(1), parent.name.to_uppercase())
            }
            Self::Unknown => {
                let mut quoted = String::new();
                for arg in args.iter().skip(1) {
                    let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
                    quoted += &format!("'{}' ", excerpt(&arg[..arg.len().min(room)]));
                }
                format!("ERR unknown command '{}', with args beginning with: {quoted}", arg(0))
            }
        }
    }
}

impl CommandTable {
    fn build() -> Self {
        let mut table = Self { commands: Vec::new(), top_level: HashTable::new() };
        for (group, entries) in super::families() {
            for entry in entries {
                let id = CommandId(table.commands.len() as u16);
                let Self { commands, top_level } = &mut table;
                match entry.name.split_once('|') {
                    Some((parent, _)) => {
                        let parent = commands.iter_mut().find(|command| command.name == parent);
                        parent.expect("a subcommand is declared after its parent").subcommands.push(id);
                    }
                    None => {
                        let rehash = |id: &CommandId| hash_name(commands[id.index()].name.as_bytes());
                        top_level.insert_unique(hash_name(entry.name.as_bytes()), id, rehash);
                    }
                }
                commands.push(entry.enter(id, group));
            }
        }
        table
    }

    /// Commands and subcommands, in the order of their ids.
    pub fn all(&self) -> &[Command] {
        &self.commands
    }

    pub(crate) fn top_level(&self) -> impl Iterator<Item = &Command> + Clone {
        self.commands.iter().filter(|command| command.name_len() == 1)
    }

    pub(crate) fn subcommands<'a>(
        &'a self,
        parent: &'a Command,
    ) -> impl ExactSizeIterator<Item = &'a Command> {
        parent.subcommands.iter().map(|id| &self.commands[id.index()])
    }

    /// Finds `get` or `config|get`, in any case.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.subcommand(self.find(&name[..bar])?, &name[bar + 1..]),
            None => self.find(name),
        }
    }

    /// The command that a request names, if its number of arguments fits.
    #[inline]
    pub fn resolve(&self, args: &[&[u8]]) -> Result<&Command, Unrunnable<'_>> {
        let mut command = args.first().and_then(|name| self.find(name)).ok_or(Unrunnable::Unknown)?;
        if !command.subcommands.is_empty()
            && let Some(name) = args.get(1)
        {
            command = self.subcommand(command, name).ok_or(Unrunnable::UnknownSubcommand(command))?;
        }
        if command.accepts(args.len()) { Ok(command) } else { Err(Unrunnable::Arity(command)) }
    }

    #[inline]
    fn find(&self, name: &[u8]) -> Option<&Command> {
        if name.len() > MAX_NAME_BYTES {
            return None;
        }
        let id = self.top_level.find(hash_name(name), |id| name.is(self.commands[id.index()].name))?;
        Some(&self.commands[id.index()])
    }

    fn subcommand<'a>(&'a self, parent: &'a Command, name: &[u8]) -> Option<&'a Command> {
        self.subcommands(parent).find(|command| name.is(&command.name[parent.name.len() + 1..]))
    }
}

/// The same for both cases of a letter. The table is fixed, so the hash needs no secret.
#[inline]
fn hash_name(name: &[u8]) -> u64 {
    let folded = name.iter().fold(0u64, |hash, byte| hash.rotate_left(5) ^ u64::from(byte | 0x20));
    folded.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_found_in_any_case_and_is_documented() {
        for command in table().all() {
            assert_eq!(table().named(command.name.to_uppercase().as_bytes()).unwrap().id, command.id);
            assert!(command.summary.ends_with('.'), "{}", command.name);
        }
    }

    #[test]
    fn refusals_use_valkeys_words() {
        let refusal = |request: &str| {
            let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
            table().resolve(&args).unwrap_err().message(&args)
        };
        assert_eq!(refusal("foo a b"), "ERR unknown command 'foo', with args beginning with: 'a' 'b' ");
        assert_eq!(refusal("client foo"), "ERR unknown subcommand 'foo'. Try CLIENT HELP.");
        assert_eq!(refusal("client"), "ERR wrong number of arguments for 'client' command");
        assert_eq!(refusal("CONFIG GET"), "ERR wrong number of arguments for 'config|get' command");
        assert!(refusal("config|get a").starts_with("ERR unknown command"));
    }
}
