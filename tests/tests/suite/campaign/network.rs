//! Hosts in network namespaces of their own, on a bridge that only this machine reaches.

use std::net::Ipv4Addr;
use std::process::Command;

use slotwise_tests::{Ports, output_of};

/// No host has it, so what is sent there is lost without a word.
const NOWHERE: &str = "02:00:00:00:00:ff";

pub struct Network {
    /// Held for its number, which no other test has.
    claim: Ports,
    hosts: usize,
}

fn ip(args: &str) {
    output_of(Command::new("ip").args(args.split(' ')));
}

impl Network {
    pub fn new(hosts: usize) -> Self {
        let network = Self { claim: Ports::reserve(), hosts };
        // A run that was killed may have left one of this name.
        network.remove();
        let (hub, door) = (network.namespace(hosts), network.door());
        ip(&format!("netns add {hub}"));
        ip(&format!("-n {hub} link add name hub up type bridge"));
        for host in 0..=hosts {
            let (within, device) = if host < hosts {
                (format!("-n {} ", network.namespace(host)), "eth0")
            } else {
                (String::new(), door.as_str())
            };
            if host < hosts {
                ip(&format!("netns add {}", network.namespace(host)));
                ip(&format!("{within}link set lo up"));
            }
            ip(&format!("{within}link add name {device} up type veth peer name port{host} netns {hub}"));
            ip(&format!("{within}address add {}/24 dev {device}", network.address(host)));
            ip(&format!("-n {hub} link set port{host} master hub up"));
        }
        network
    }

    fn namespace(&self, host: usize) -> String {
        format!("slotwise-{}-{host}", self.claim.first)
    }

    fn door(&self) -> String {
        format!("slotwise{}", self.claim.first)
    }

    /// In the range that is set aside for tests of networks.
    pub fn address(&self, host: usize) -> Ipv4Addr {
        let [high, low] = (self.claim.first / Ports::LEN % 512).to_be_bytes();
        Ipv4Addr::new(198, 18 + high, low, host as u8 + 1)
    }

    pub fn command_on(&self, host: usize, program: &std::ffi::OsStr) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(host)]).arg(program);
        command
    }

    /// Drops what `from` sends to `to`, and nothing else.
    pub fn cut(&self, from: usize, to: usize) {
        ip(&format!(
            "-n {} neighbour replace {} lladdr {NOWHERE} nud permanent dev eth0",
            self.namespace(from),
            self.address(to)
        ));
    }

    pub fn mend(&self, from: usize, to: usize) {
        ip(&format!("-n {} neighbour delete {} dev eth0", self.namespace(from), self.address(to)));
    }

    fn remove(&self) {
        let _ = Command::new("ip").args(["link", "delete", &self.door()]).output();
        (0..=self.hosts).for_each(|host| {
            _ = Command::new("ip").args(["netns", "delete", &self.namespace(host)]).output()
        });
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.remove();
    }
}
