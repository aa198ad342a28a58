//! What a client says about itself, by HELLO, AUTH and CLIENT. Node and proxy answer these alike.

use crate::number::parse_i64;
use crate::resp::{Protocol, encode};
use crate::text::{Keyword, excerpt};

/// The longest client name, library name or library version.
const MAX_LABEL_BYTES: usize = 4096;

/// The labels that a client has given its connection.
#[derive(Clone, Debug, Default)]
pub struct ClientIdentity {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// Empty until it has logged in.
    pub user: String,
}

impl ClientIdentity {
    pub fn set_name(&mut self, name: &[u8]) -> Result<(), String> {
        self.name = label("Client names", name)?;
        Ok(())
    }

    pub fn set_info(&mut self, attribute: &[u8], value: &[u8]) -> Result<(), String> {
        let field = match attribute {
            attribute if attribute.is("lib-name") => &mut self.library_name,
            attribute if attribute.is("lib-ver") => &mut self.library_version,
            _ => return Err(format!("ERR Unrecognized option '{}'", excerpt(attribute))),
        };
        *field = label(&excerpt(attribute), value)?;
        Ok(())
    }

    /// For RESET.
    pub fn reset(&mut self) {
        (self.name, self.user) = Default::default();
    }

    /// The name of its user.
    pub fn user(&self) -> &str {
        if self.user.is_empty() { "default" } else { &self.user }
    }
}

/// What HELLO asks for.
#[derive(Default)]
pub struct Hello<'a> {
    pub protocol: Option<Protocol>,
    pub credentials: Option<[&'a [u8]; 2]>,
    pub name: Option<String>,
}

impl<'a> Hello<'a> {
    pub fn parse(args: &[&'a [u8]]) -> Result<Self, String> {
        let [version, options @ ..] = args else { return Ok(Self::default()) };
        let protocol = match parse_i64(version) {
            Some(2) => Protocol::Resp2,
            Some(3) => Protocol::Resp3,
            Some(_) => return Err("NOPROTO unsupported protocol version".to_owned()),
            None => return Err("ERR Protocol version is not an integer or out of range".to_owned()),
        };
        let (mut options, mut login, mut name) = (options, None, None);
        loop {
            options = match options {
                [] => break,
                [option, user, password, rest @ ..] if option.is("auth") => {
                    login = Some([*user, *password]);
                    rest
                }
                [option, value, rest @ ..] if option.is("setname") => {
                    name = Some(label("Client names", value)?);
                    rest
                }
                [option, ..] => {
                    return Err(format!("ERR Syntax error in HELLO option '{}'", excerpt(option)));
                }
            };
        }
        Ok(Self { protocol: Some(protocol), credentials: login, name })
    }
}

/// Labels appear in CLIENT LIST, whose fields are separated by spaces and line breaks.
fn label(what: &str, value: &[u8]) -> Result<String, String> {
    if !value.iter().all(u8::is_ascii_graphic) {
        return Err(format!("ERR {what} cannot contain spaces, newlines or special characters."));
    }
    if value.len() > MAX_LABEL_BYTES {
        return Err(format!("ERR {what} cannot be longer than {MAX_LABEL_BYTES} bytes."));
    }
    Ok(String::from_utf8_lossy(value).into_owned())
}

/// Writes HELLO's reply. `mode` is `standalone` or `cluster`.
pub fn write_hello(out: &mut Vec<u8>, protocol: Protocol, client_id: u64, mode: &str, role: &str) {
    encode::map(out, protocol, 7);
    // Some clients refuse a server name that they do not know.
    for text in ["server", "redis", "version", crate::REDIS_VERSION, "proto"] {
        encode::bulk(out, text);
    }
    encode::integer(out, protocol.number());
    encode::bulk(out, "id");
    encode::integer(out, client_id.cast_signed());
    for text in ["mode", mode, "role", role, "modules"] {
        encode::bulk(out, text);
    }
    encode::array(out, 0);
}
