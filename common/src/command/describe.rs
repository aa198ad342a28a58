//! The replies of COMMAND and of every HELP subcommand, which follow from the table alone.

use bitflags::Flags as NamedFlags;

use super::entry::{Acl, Command, Flags};
use super::keys::{KeyFlags, Keys};
use super::table::{Unrunnable, table};
use crate::glob;
use crate::resp::{Protocol, encode};
use crate::text::Keyword;

/// Answers COMMAND, one of its subcommands, or a HELP subcommand. `args` start with the name.
pub fn answer_command(
    command: &Command,
    args: &[&[u8]],
    protocol: Protocol,
    out: &mut Vec<u8>,
) -> Result<(), String> {
    let mut writer = Writer { out, protocol };
    let rest = args.get(2..).unwrap_or_default();
    let named = || -> Vec<_> {
        match rest {
            [] => table().top_level().map(Some).collect(),
            names => names.iter().map(|name| table().named(name)).collect(),
        }
    };
    match command.name {
        "command" | "command|info" => writer.infos(&named()),
        "command|count" => encode::header(writer.out, b':', table().top_level().count()),
        "command|docs" => writer.docs(&named().into_iter().flatten().collect::<Vec<_>>()),
        "command|list" => encode::request(writer.out, &filtered_names(rest)?),
        "command|getkeys" => writer.keys(rest, false)?,
        "command|getkeysandflags" => writer.keys(rest, true)?,
        _ => encode::lines(writer.out, &help_lines(args.first().copied().unwrap_or_default())),
    }
    Ok(())
}

fn help_lines(parent: &[u8]) -> Vec<String> {
    let Some(parent) = table().named(parent) else { return Vec::new() };
    let title =
        format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", parent.name.to_uppercase());
    let entries = table().subcommands(parent).flat_map(|command| {
        [command.name[parent.name.len() + 1..].to_uppercase(), format!("    {}", command.summary)]
    });
    std::iter::once(title).chain(entries).collect()
}

fn filtered_names(filter: &[&[u8]]) -> Result<Vec<&'static str>, String> {
    let keep: Box<dyn Fn(&Command) -> bool> = match filter {
        [] => Box::new(|_| true),
        [by, kind, _] if by.is("filterby") && kind.is("module") => Box::new(|_| false),
        [by, kind, name] if by.is("filterby") && kind.is("aclcat") => {
            let category = Acl::from_name(&String::from_utf8_lossy(name).to_uppercase());
            Box::new(move |command| category.is_some_and(|category| command.acl.contains(category)))
        }
        [by, kind, pattern] if by.is("filterby") && kind.is("pattern") => {
            let pattern = pattern.to_ascii_lowercase();
            Box::new(move |command| glob::matches(&pattern, command.name.as_bytes()))
        }
        _ => return Err("ERR syntax error".to_owned()),
    };
    Ok(table().all().iter().filter(|command| keep(command)).map(|command| command.name).collect())
}

struct Writer<'a> {
    out: &'a mut Vec<u8>,
    protocol: Protocol,
}

impl Writer<'_> {
    fn infos(&mut self, commands: &[Option<&Command>]) {
        encode::array(self.out, commands.len());
        for command in commands {
            match command {
                Some(command) => self.info(command),
                None => encode::null(self.out, self.protocol),
            }
        }
    }

    fn info(&mut self, command: &Command) {
        encode::array(self.out, 10);
        encode::bulk(self.out, command.name);
        encode::integer(self.out, command.arity.into());
        self.flag_names(command.flags - Flags::MAY_REPLICATE, str::to_lowercase);
        command.plain_range().0.into_iter().for_each(|number| encode::integer(self.out, number as i64));
        self.flag_names(command.acl, |name| format!("@{}", name.to_lowercase()));
        encode::set(self.out, self.protocol, command.tips.split_whitespace().count());
        command.tips.split_whitespace().for_each(|tip| encode::bulk(self.out, tip));
        encode::set(self.out, self.protocol, command.key_specs.len());
        command.key_specs.iter().for_each(|(keys, flags)| self.key_spec(*keys, *flags));
        match command.subcommands.len() {
            0 => encode::set(self.out, self.protocol, 0),
            count => encode::array(self.out, count),
        }
        table().subcommands(command).for_each(|subcommand| self.info(subcommand));
    }

    fn flag_names(&mut self, flags: impl NamedFlags, spell: impl Fn(&str) -> String) {
        encode::set(self.out, self.protocol, flags.iter_names().count());
        flags.iter_names().for_each(|(name, _)| encode::simple(self.out, spell(name)));
    }

    fn key_flags(&mut self, flags: KeyFlags) {
        self.flag_names(flags, |name| if name.len() == 2 { name.to_owned() } else { name.to_lowercase() });
    }

    fn key_spec(&mut self, keys: Keys, flags: KeyFlags) {
        encode::map(self.out, self.protocol, 3);
        encode::bulk(self.out, "flags");
        self.key_flags(flags);
        let range = |last, step: usize, share: usize| {
            [("lastkey", last), ("keystep", step.cast_signed()), ("limit", share.cast_signed())]
        };
        match keys {
            Keys::Range { first, last, step } => {
                self.search_step("begin_search", "index", None, &[("index", first.cast_signed())]);
                self.search_step("find_keys", "range", None, &range(last, step, 0));
            }
            Keys::Counted(position) => {
                self.search_step("begin_search", "index", None, &[("index", position.cast_signed())]);
                self.search_step(
                    "find_keys",
                    "keynum",
                    None,
                    &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)],
                );
            }
            Keys::AfterKeyword { keyword, from, last, share } => {
                self.search_step("begin_search", "keyword", Some(keyword), &[("startfrom", from)]);
                self.search_step("find_keys", "range", None, &range(last, 1, share));
            }
            Keys::Unknown => {
                self.search_step("begin_search", "unknown", None, &[]);
                self.search_step("find_keys", "unknown", None, &[]);
            }
        }
    }

    fn search_step(&mut self, step: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]) {
        encode::bulk(self.out, step);
        encode::map(self.out, self.protocol, 2);
        self.bulks(&["type", kind, "spec"]);
        encode::map(self.out, self.protocol, numbers.len() + usize::from(keyword.is_some()));
        if let Some(keyword) = keyword {
            self.bulks(&["keyword", keyword]);
        }
        for (name, number) in numbers {
            encode::bulk(self.out, name);
            encode::integer(self.out, *number as i64);
        }
    }

    fn docs(&mut self, commands: &[&Command]) {
        encode::map(self.out, self.protocol, commands.len());
        for command in commands {
            let subcommands: Vec<_> = table().subcommands(command).collect();
            encode::bulk(self.out, command.name);
            encode::map(self.out, self.protocol, 3 + usize::from(!subcommands.is_empty()));
            self.bulks(&["summary", command.summary, "since", command.since, "group", command.group.name()]);
            if !subcommands.is_empty() {
                encode::bulk(self.out, "subcommands");
                self.docs(&subcommands);
            }
        }
    }

    fn bulks(&mut self, texts: &[&str]) {
        texts.iter().for_each(|text| encode::bulk(self.out, text));
    }

    fn keys(&mut self, request: &[&[u8]], with_flags: bool) -> Result<(), &'static str> {
        let has_keys = |command: &Command| command.takes_keys() && !command.takes_channels();
        let command = match table().resolve(request) {
            Ok(command) | Err(Unrunnable::Arity(command)) if !has_keys(command) => {
                return Err("ERR The command has no key arguments");
            }
            Ok(command) => command,
            Err(Unrunnable::Arity(_)) => return Err("ERR Invalid number of arguments specified for command"),
            Err(_) => return Err("ERR Invalid command specified"),
        };
        let runs = command.key_runs(request);
        let keys: Vec<_> =
            runs.iter().flat_map(|run| run.positions().map(|at| (request[at], run.flags))).collect();
        if keys.is_empty() && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
            return Err("ERR Invalid arguments specified for command");
        }
        encode::array(self.out, keys.len());
        for (key, flags) in keys {
            if with_flags {
                encode::array(self.out, 2);
            }
            encode::bulk(self.out, key);
            if with_flags {
                self.key_flags(flags - KeyFlags::VARIABLE_FLAGS);
            }
        }
        Ok(())
    }
}
