//! The subcommands of ACL.

use std::sync::Arc;

use ring::rand::{SecureRandom, SystemRandom};

use super::selector::{Selector, category_named};
use super::user::User;
use super::users::{DEFAULT, Revocation, Users, check_name};
use crate::command::{Acl, Command, table};
use crate::number::parse_i64;
use crate::resp::{Protocol, encode};
use crate::text::{Keyword, excerpt, hex};

const NOT_AN_INTEGER: &str = "value is not an integer or out of range";

fn texts<T: AsRef<[u8]>>(out: &mut Vec<u8>, texts: impl IntoIterator<Item = T>) {
    encode::request(out, &texts.into_iter().collect::<Vec<_>>());
}

impl Users {
    /// `asker` is the name of the user who has sent the request.
    pub fn answer(
        &self,
        command: &Command,
        request: &[&[u8]],
        asker: &str,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) -> Result<Revocation, String> {
        let outcome = match command.name {
            "acl|setuser" | "acl|deluser" | "acl|load" => self.alter(command, &request[2..], out),
            _ => self.report(command, request, asker, protocol, out).map(|()| Revocation::default()),
        };
        outcome.map_err(|reason| format!("ERR {reason}"))
    }

    fn report(
        &self,
        command: &Command,
        request: &[&[u8]],
        asker: &str,
        protocol: Protocol,
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        match (&command.name["acl|".len()..], &request[2..]) {
            ("whoami", _) => encode::bulk(out, asker),
            ("users", _) => texts(out, self.all().iter().map(|user| &user.name)),
            ("list", _) => texts(out, self.all().iter().map(|user| user.rules())),
            ("getuser", [name]) => describe(self.get(name).as_deref(), protocol, out),
            ("save", _) => self.write_file().map(|()| out.extend(encode::OK))?,
            ("dryrun", [name, request @ ..]) => self.dry_run(name, request, out)?,
            ("cat", []) => texts(out, Acl::all().iter_names().map(|(name, _)| name.to_lowercase())),
            ("cat", [name]) => {
                let category =
                    category_named(name).ok_or_else(|| format!("Unknown category '{}'", excerpt(name)))?;
                texts(
                    out,
                    table()
                        .all()
                        .iter()
                        .filter(|command| command.acl.contains(category))
                        .map(|command| command.name),
                );
            }
            ("genpass", bits @ ([] | [_])) => encode::bulk(out, generate_password(bits.first().copied())?),
            ("log", [option]) if option.is("reset") => {
                self.log().clear();
                out.extend(encode::OK);
            }
            ("log", most @ ([] | [_])) => {
                let most = most.first().map_or(Some(10), |most| parse_i64(most)).ok_or(NOT_AN_INTEGER)?;
                self.log().write(most.max(0) as usize, protocol, out);
            }
            _ => {
                return Err(format!(
                    "unknown subcommand or wrong number of arguments for '{}'. Try ACL HELP.",
                    excerpt(request[1])
                ));
            }
        }
        Ok(())
    }

    fn alter(&self, command: &Command, args: &[&[u8]], out: &mut Vec<u8>) -> Result<Revocation, String> {
        let mut removed = None;
        let revocation = self.change(|table| {
            match command.name {
                "acl|load" => *table = self.file().and_then(|_| self.read_file())?,
                "acl|deluser" if args.contains(&DEFAULT.as_bytes()) => {
                    return Err("The 'default' user cannot be removed".to_owned());
                }
                "acl|deluser" => {
                    removed =
                        Some(args.iter().filter_map(|name| table.remove(str::from_utf8(name).ok()?)).count())
                }
                _ => {
                    let name = check_name(args[0])?;
                    let user = table.get(name).map_or_else(|| User::named(name), |user| User::clone(user));
                    table.insert(name.to_owned(), Arc::new(user.with_rules(&args[1..])?));
                }
            }
            Ok(())
        })?;
        match removed {
            Some(count) => encode::header(out, b':', count),
            None => out.extend(encode::OK),
        }
        Ok(revocation)
    }

    fn dry_run(&self, name: &[u8], request: &[&[u8]], out: &mut Vec<u8>) -> Result<(), String> {
        let user = self.get(name).ok_or_else(|| format!("User '{}' not found", excerpt(name)))?;
        let command = table().resolve(request).map_err(|reason| match reason {
            crate::command::Unrunnable::Arity(command) => command.wrong_arity().replacen("ERR ", "", 1),
            _ => format!("Command '{}' not found", excerpt(request[0])),
        })?;
        match user.check(command, request) {
            Ok(()) => out.extend(encode::OK),
            Err(denial) => encode::bulk(out, denial.explain(true)),
        }
        Ok(())
    }
}

fn describe(user: Option<&User>, protocol: Protocol, out: &mut Vec<u8>) {
    let Some(user) = user else { return encode::null(out, protocol) };
    let parts = |out: &mut Vec<u8>, selector: &Selector| {
        for (name, rules) in ["commands", "keys", "channels"].into_iter().zip(selector.parts()) {
            [name, &rules].iter().for_each(|text| encode::bulk(out, text));
        }
    };
    encode::map(out, protocol, 6);
    encode::bulk(out, "flags");
    encode::set(out, protocol, user.flags().len());
    user.flags().iter().for_each(|flag| encode::bulk(out, flag));
    encode::bulk(out, "passwords");
    texts(out, &user.passwords);
    parts(out, &user.selectors[0]);
    encode::bulk(out, "selectors");
    encode::array(out, user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        encode::map(out, protocol, 3);
        parts(out, selector);
    }
}

fn generate_password(bits: Option<&[u8]>) -> Result<String, String> {
    let bits = bits.map_or(Some(256), parse_i64).ok_or(NOT_AN_INTEGER)?;
    if !(1..=4096).contains(&bits) {
        return Err("ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096".to_owned());
    }
    let mut bytes = [0; 512];
    SystemRandom::new().fill(&mut bytes).map_err(|_| "the system gives no random numbers")?;
    Ok(hex(&bytes)[..(bits as usize).div_ceil(4)].to_owned())
}
