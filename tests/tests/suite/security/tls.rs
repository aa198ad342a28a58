//! TLS on every kind of connection.

use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use slotwise_tests::{Client, Cluster, Kind, Server, output_of, slotwise, wait_until};
use tempfile::TempDir;

use super::{PASSWORD, log_in};
use crate::proxy::reshard::under_checked_load;

/// An authority, and a certificate of its for `localhost`.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        for args in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=node -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost",
        ] {
            output_of(
                Command::new("openssl").current_dir(&folder).args(new.split(' ')).args(args.split(' ')),
            );
        }
        Self(folder)
    }

    fn flags(&self) -> String {
        format!(
            "--tls-ca-cert-file {0}/ca.pem --tls-cert-file {0}/cert.pem --tls-key-file {0}/key.pem",
            self.0.path().display()
        )
    }

    /// It trusts this authority, and shows the certificate of `issuer`.
    fn client_config(&self, issuer: Option<&Self>) -> Arc<rustls::ClientConfig> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.0.path().join("ca.pem")).unwrap()).unwrap();
        #[expect(deprecated, reason = "it is the provider that the product uses")]
        let provider = rustls::crypto::ring::default_provider();
        let builder = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let Some(folder) = issuer.map(|issuer| issuer.0.path()) else {
            return builder.with_no_client_auth().into();
        };
        let chain = vec![CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()];
        builder
            .with_client_auth_cert(chain, PrivateKeyDer::from_pem_file(folder.join("key.pem")).unwrap())
            .unwrap()
            .into()
    }

    fn admit(&self, mut server: Server) -> Server {
        let config = self.client_config(Some(self));
        server.entrance = Box::new(move |client| log_in(client.secured(&config)));
        server
    }

    fn node(&self, kind: Kind, flags: &str) -> Server {
        let tls =
            format!("--port 0 --tls-port PORT --tls-cluster yes --tls-replication yes {}", self.flags());
        self.admit(Server::node(kind, &format!("{tls} --requirepass {PASSWORD} {flags}")))
    }
}

#[test]
#[ignore = "needs openssl and redis-server"]
fn a_reshard_and_a_failover_pass_with_tls_and_passwords_everywhere() {
    let (authority, timeout) = (Authority::new(), "--cluster-node-timeout 3000");
    let flags = format!(
        "{timeout} --primaryuser copier --primaryauth one --migration-user mover --migration-password two"
    );
    let kinds = [(Kind::Slotwise, &*flags), (Kind::Slotwise, &flags), (Kind::Redis, timeout)];
    let mut cluster = Cluster::of(kinds.map(|(kind, flags)| authority.node(kind, flags)).into());
    let users = "ACL SETUSER copier on >one +ping +replconf +psync\nACL SETUSER mover on >two +cluster|syncslots +cluster|myid\n\
        ACL SETUSER proxy on >three ~* &* +@all";
    cluster.nodes[..2].iter().for_each(|node| assert_eq!(node.client().pipeline(users), "[OK, OK, OK]"));
    cluster.nodes[2].client().pipeline(users);
    let replica = authority.node(Kind::Slotwise, &flags);
    replica.client().pipeline(users);
    let flags = format!(
        "--port 0 --tls-port PORT {} --requirepass {PASSWORD} --backend-tls yes --backend-user proxy --backend-password three",
        authority.flags()
    );
    let proxy =
        authority.admit(Server::proxy(cluster.nodes[1].port, &format!("{flags} --retry-timeout 80000")));
    let (mut client, large) = (proxy.client(), "x".repeat(5 << 20));
    assert_eq!(client.call_args(&["SET", "b", &large]), "OK");
    let tool = |args: String| {
        let args = format!(
            "cluster {args} --yes --seed rediss://{} {}",
            cluster.nodes[1].address(),
            authority.flags()
        );
        output_of(slotwise().env("SLOTWISECLI_PASSWORD", PASSWORD).args(args.split(' ')))
    };
    under_checked_load(&proxy, || {
        tool(format!("add-node {} --replica-of {}", replica.address(), cluster.nodes[1].address()));
        assert!(
            tool(format!("move --slots 3000-3500 --to {}", cluster.nodes[1].address()))
                .contains("atomically")
        );
        assert!(
            tool(format!("move --slots 500-600 --to {}", cluster.nodes[2].address())).contains("SETSLOT")
        );
    });
    replica.catch_up_with(&cluster.nodes[1]);
    cluster.nodes[1].process.kill();
    assert!(client.call("GET b") == large && replica.is_primary());
    let mut listener = proxy.client();
    listener.call("SUBSCRIBE news");
    client.call("PUBLISH news hello");
    assert_eq!(listener.receive(), "[message, news, hello]");
}

#[test]
#[ignore = "needs openssl"]
fn strangers_get_neither_in_nor_on_the_bus() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let (node, stranger) = (ours.node(Kind::Slotwise, ""), theirs.node(Kind::Slotwise, ""));
    let lenient = ours.node(Kind::Slotwise, "--tls-auth-clients optional");
    let answers = |server: &Server, issuer| {
        let mut client = Client::connect(server.port).secured(&ours.client_config(issuer));
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| client.call("RESET"))).is_ok()
    };
    assert_eq!(
        [answers(&node, None), answers(&node, Some(&theirs)), answers(&lenient, None)],
        [false, false, true]
    );
    stranger.client().ok(&format!("CLUSTER MEET 127.0.0.1 {}", node.port));
    wait_until("the handshake to fail", || node.process.output().contains("a bus link has ended: TLS"));
    assert_eq!(node.client().field("CLUSTER INFO", "cluster_known_nodes"), "1");

    let status = |host: &str| {
        let args = format!(
            "cluster status --seed rediss://:{PASSWORD}@{host}:{} --tls-verify-hostname {}",
            node.port,
            ours.flags()
        );
        slotwise().args(args.split(' ')).output().unwrap().status.code()
    };
    assert_eq!([status("localhost"), status("127.0.0.1")], [Some(0), Some(5)]);
}
