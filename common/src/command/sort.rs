//! SORT and its read-only form.

use super::prelude::*;
use crate::text::Keyword;

pub(super) fn entries() -> Vec<Command> {
    let categories = Acl::SET | Acl::SORTEDSET | Acl::LIST | Acl::DANGEROUS;
    vec![
        Command::new("sort", -2, WRITE | DENYOOM)
            .keys(Keys::at(1), RO | ACCESS)
            .keys(Keys::Unknown, RO | ACCESS)
            .keys(Keys::Unknown, OW | UPDATE)
            .find_keys_by(sort_keys)
            .only_acl(categories)
            .doc("1.0.0", "Lists or stores the elements of a list, set or sorted set in order."),
        Command::new("sort_ro", -2, READONLY)
            .keys(Keys::at(1), RO | ACCESS)
            .keys(Keys::Unknown, RO | ACCESS)
            .only_acl(categories)
            .doc("7.0.0", "Lists the elements of a list, set or sorted set in order."),
    ]
}

/// The source and the last destination. A pattern may be spelt `STORE`, so the options have to be walked.
fn sort_keys(args: &[&[u8]]) -> KeyRuns {
    let (mut position, mut destination) = (2, None);
    while position + 1 < args.len() {
        position += match args[position] {
            option if option.is("store") => {
                destination = Some(KeyRun::new(position + 1, 1, OW | UPDATE));
                2
            }
            option if option.is("by") || option.is("get") => 2,
            option if option.is("limit") => 3,
            _ => 1,
        };
    }
    [KeyRun::new(1, 1, RO | ACCESS)].into_iter().chain(destination).collect()
}

impl Command {
    /// The BY and GET patterns of a SORT by which it may read further keys. That leaves out `#` and BY without a `*`.
    pub fn sort_patterns<'a>(&self, request: &[&'a [u8]]) -> Vec<&'a [u8]> {
        let request = if self.name.starts_with("sort") { request } else { &[] };
        let (mut options, mut patterns) = (request.iter().copied().skip(2), Vec::new());
        while let Some(option) = options.next() {
            match option {
                _ if option.is("limit") => _ = options.nth(1),
                _ if option.is("store") => _ = options.next(),
                _ if option.is("by") => {
                    patterns.extend(options.next().filter(|pattern| pattern.contains(&b'*')))
                }
                _ if option.is("get") => patterns.extend(options.next().filter(|pattern| *pattern != b"#")),
                _ => {}
            }
        }
        patterns
    }
}
