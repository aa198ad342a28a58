//! Where a server can be reached.

use std::fmt;
use std::str::FromStr;

/// The distance from a client port to its usual bus port.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn new(host: impl Into<String>, port: u16) -> Self {
        Self { host: host.into(), port }
    }

    /// Reads `host:port` as redirects write it: an IPv6 host has no brackets, and the host may be empty.
    pub fn from_redirect(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        Some(Self::new(host, port.parse().ok().filter(|&port| port != 0)?))
    }

    /// The same with an IP address for its host: one of version 4, if the name has any.
    pub async fn resolve(&self) -> std::io::Result<Self> {
        let found = tokio::net::lookup_host((self.host.as_str(), self.port))
            .await?
            .min_by_key(|found| found.is_ipv6());
        Ok(Self::new(found.ok_or(std::io::ErrorKind::NotFound)?.ip().to_string(), self.port))
    }

    /// Connects, resolving the host anew, with Nagle's algorithm off.
    pub async fn connect(&self) -> std::io::Result<tokio::net::TcpStream> {
        let socket = tokio::net::TcpStream::connect((self.host.as_str(), self.port)).await?;
        // With nobody listening, a local port in the ephemeral range can end up connected to itself.
        if socket.local_addr()? == socket.peer_addr()? {
            return Err(std::io::ErrorKind::ConnectionRefused.into());
        }
        socket.set_nodelay(true)?;
        Ok(socket)
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host = |host: &str| {
            host.parse::<std::net::IpAddr>().is_ok()
                || !host.is_empty()
                    && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        };
        Self::from_redirect(text)
            .filter(|address| is_host(&address.host))
            .ok_or("expected HOST:PORT".to_owned())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_ip_versions() {
        assert_eq!("node-1:7000".parse(), Ok(Address::new("node-1", 7000)));
        assert_eq!("[::1]:7000".parse(), Ok(Address::new("::1", 7000)));
        assert_eq!(Address::from_redirect("::1:7000").unwrap().to_string(), "[::1]:7000");
        assert_eq!(Address::from_redirect(":7000"), Some(Address::new("", 7000)));
        for bad in ["node", ":7000", "node:0", "node:70000", "a b:1"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
