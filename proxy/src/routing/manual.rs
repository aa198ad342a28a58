//! Keeps the tables in docs/commands.md in step with the command table. `UPDATE_DOCS=1` rewrites them.

use std::collections::BTreeMap;
use std::fmt::Write;

use slotwise_common::command::{Command, table};

use super::{Handling, Operation, Traits, handlings};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
const MARKER: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test -p slotwise-proxy manual -->\n";

fn through_the_proxy(command: &Command, handling: Handling) -> &'static str {
    match handling {
        Handling::Forwarded(traits) if traits.contains(Traits::DIVISIBLE) => "split",
        Handling::Forwarded(_) if !command.takes_keys() => "any node",
        Handling::Simple(_) | Handling::Forwarded(_) | Handling::Alone(Operation::Watch) => "by key",
        Handling::Alone(Operation::Blocking) => "by key, blocking",
        Handling::Local(_)
        | Handling::Transaction(_)
        | Handling::Alone(
            Operation::Acl
            | Operation::ClientKill
            | Operation::ClientList
            | Operation::ClientUnblock
            | Operation::Subscribe(_),
        ) => "proxy",
        Handling::Alone(_) => "all shards",
        Handling::Refused(_) => "refused",
    }
}

fn tables() -> String {
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (command, handling) in table().all().iter().zip(handlings()) {
        if !(command.name.ends_with("|help") || command.arity == -2 && !command.subcommands.is_empty()) {
            let (name, proxy) =
                (command.name.replace('|', " ").to_uppercase(), through_the_proxy(command, *handling));
            groups
                .entry(command.group)
                .or_default()
                .push(format!("| `{name}` | {} | {proxy} |", command.summary.replace('|', "\\|")));
        }
    }
    let mut text = String::new();
    for (group, mut rows) in groups {
        rows.sort();
        let head = "| Command | Summary | Through the proxy |\n| --- | --- | --- |";
        write!(text, "\n### {}\n\n{head}\n{}\n", group.name(), rows.join("\n")).unwrap();
    }
    text
}

#[test]
fn the_list_of_commands_is_current() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let current = format!("{}{MARKER}{}", page.split_once(MARKER).unwrap().0, tables());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, current).unwrap();
    } else {
        assert!(page == current, "docs/commands.md is out of date; run this test with UPDATE_DOCS=1");
    }
}
