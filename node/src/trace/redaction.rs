//! Keeps credentials out of the records of commands.

use slotwise_common::command::Command;
use slotwise_common::settings::CREDENTIALS;
use slotwise_common::text::Keyword;

const REDACTED: &[u8] = b"(redacted)";

/// The request's arguments, with a placeholder for each user name and password.
pub(super) fn redacted<'a>(command: &Command, request: &[&'a [u8]]) -> impl Iterator<Item = &'a [u8]> {
    // Arguments that are plain values are passed over, lest one be taken for an option.
    let (name, mut secrets_ahead, mut values_ahead) = (command.name, 0, 0);
    request.iter().enumerate().map(move |(position, &arg)| {
        if secrets_ahead > 0 {
            secrets_ahead -= 1;
            return REDACTED;
        }
        if values_ahead > 0 {
            values_ahead -= 1;
            return arg;
        }
        match name {
            "auth" => secrets_ahead = usize::MAX,
            "acl|setuser" if position == 1 => secrets_ahead = usize::MAX,
            "hello" if arg.is("auth") => secrets_ahead = 2,
            "hello" if arg.is("setname") => values_ahead = 1,
            "migrate" if position == 0 => values_ahead = 5,
            "migrate" if arg.is("auth") => secrets_ahead = 1,
            "migrate" if arg.is("auth2") => secrets_ahead = 2,
            "migrate" if arg.is("keys") => values_ahead = usize::MAX,
            "config|set" if CREDENTIALS.iter().any(|setting| arg.is(setting)) => secrets_ahead = 1,
            _ => {}
        }
        arg
    })
}

#[cfg(test)]
mod tests {
    use slotwise_common::command::table;

    use super::*;

    #[test]
    fn only_credentials_are_hidden() {
        for request in [
            "AUTH ?",
            "auth ? ?",
            "ACL SETUSER ? ? ?",
            "HELLO 3 AUTH ? ? SETNAME me",
            "HELLO 3 SETNAME auth AUTH ? ?",
            "MIGRATE auth 1 auth 0 5 COPY AUTH ? AUTH2 ? ? KEYS auth b",
            "CONFIG SET timeout 1 requirepass ?",
            "SET auth value",
        ] {
            let args: Vec<_> = request.split(' ').map(str::as_bytes).collect();
            let shown: Vec<_> = redacted(table().resolve(&args).unwrap(), &args).collect();
            assert_eq!(String::from_utf8(shown.join(&b' ')).unwrap(), request.replace('?', "(redacted)"));
        }
    }
}
