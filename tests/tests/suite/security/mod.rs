//! Passwords, permissions, TLS and limits.

mod acl;
mod limits;
mod tls;

use slotwise_tests::{Client, Kind, Server};

/// A node with every slot and a proxy in front of it, each started with `flags`.
fn node_and_proxy(flags: &str, proxy_flags: &str) -> [Server; 2] {
    let mut node = Server::node(Kind::Slotwise, flags);
    let mut proxy = Server::proxy(node.port, &format!("{flags} {proxy_flags}"));
    if flags.contains("requirepass") {
        [&mut node, &mut proxy].into_iter().for_each(|server| server.entrance = Box::new(log_in));
    }
    node.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    node.wait_until_cluster_is_up();
    proxy.client().ok("SET ready 1");
    [node, proxy]
}

const PASSWORD: &str = "open-sesame";

fn log_in(mut client: Client) -> Client {
    client.ok(&format!("AUTH {PASSWORD}"));
    client
}
