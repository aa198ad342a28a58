//! How a node is reached, and what it tells clients about itself.

use std::sync::Arc;

use slotwise_common::address::Address;
use slotwise_common::settings::SettingValue;

/// A host name, an IP address or a zone, as a peer gave it. It holds nothing that could break a line
/// of nodes.conf or of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Label(Arc<str>);

impl Label {
    const MAX_LEN: usize = 256;

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=@\"'\\".contains(byte);
        let is_valid = (1..=Self::MAX_LEN).contains(&text.len()) && text.iter().all(is_plain);
        is_valid.then(|| Self(String::from_utf8_lossy(text).into()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

/// A host that this node announces, which has to fit the bus's field for an IP address.
impl SettingValue for Label {
    fn parse(text: &str) -> Result<Self, String> {
        let is_host = text.len() <= 45
            && format!("{text}:1").parse::<Address>().is_ok_and(|address| address.host == text);
        Self::parse(text.as_bytes())
            .filter(|_| is_host)
            .ok_or("argument must be an IP address, or a host name of at most 45 characters".to_owned())
    }

    fn show(&self) -> String {
        self.as_str().to_owned()
    }
}

impl From<std::net::IpAddr> for Label {
    fn from(ip: std::net::IpAddr) -> Self {
        Self(ip.to_canonical().to_string().into())
    }
}

/// A node's address for its peers. `ip` is `None` until it is known; some operators put a name there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Contact {
    pub(crate) ip: Option<Label>,
    pub(crate) port: u16,
    pub(crate) bus_port: u16,
}

impl Contact {
    pub(super) fn host(&self) -> &str {
        self.ip.as_ref().map_or("", Label::as_str)
    }

    pub(super) fn bus_address(&self) -> Option<Address> {
        Some(Address::new(self.ip.as_ref()?.as_str(), self.bus_port))
    }
}

impl std::fmt::Display for Contact {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}:{}@{}", self.host(), self.port, self.bus_port)
    }
}

/// What a node may announce for the benefit of clients.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Profile {
    pub(crate) hostname: Option<Label>,
    pub(crate) zone: Option<Label>,
    pub(super) client_ipv4: Option<Label>,
    pub(super) client_ipv6: Option<Label>,
    pub(super) client_port: Option<u16>,
}

impl Profile {
    /// Where clients are sent to reach the node at `contact`.
    pub(super) fn client_address(&self, contact: &Contact) -> Address {
        let announced = if contact.host().contains(':') { &self.client_ipv6 } else { &self.client_ipv4 };
        let host = announced.as_ref().map_or(contact.host(), Label::as_str);
        Address::new(host, self.client_port.unwrap_or(contact.port))
    }
}
