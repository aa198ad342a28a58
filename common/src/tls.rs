//! TLS settings, and the two ends of a handshake.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, ServerConfig, ServerConnection,
    SignatureScheme,
};
use tokio::net::TcpStream;

use crate::process::Fatal;
use crate::socket::Socket;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

crate::choice! {
    /// Whether a client has to show a certificate.
    pub enum ClientAuth {
        Required = "yes",
        Ignored = "no",
        Optional = "optional",
    }
}

/// PEM files. One certificate serves a process as a server and as a client.
#[derive(Clone, Copy)]
pub struct Files<'a> {
    pub certificate: Option<&'a Path>,
    pub key: Option<&'a Path>,
    pub authority: Option<&'a Path>,
}

#[derive(Clone)]
pub struct Acceptor(Arc<ServerConfig>);

#[derive(Clone)]
pub struct Connector(Arc<ClientConfig>);

fn read<T>(
    path: Option<&Path>,
    setting: &str,
    parse: impl FnOnce(&Path) -> Result<T, String>,
) -> Result<T, Fatal> {
    let path = path.ok_or_else(|| Fatal(format!("TLS needs {setting}")))?;
    parse(path).map_err(Fatal::during(format!("cannot use {} ({setting})", path.display())))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    Some(all.map_err(|error| error.to_string())?)
        .filter(|all| !all.is_empty())
        .ok_or("it has no certificate".to_owned())
}

impl Files<'_> {
    fn identity(self) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Fatal> {
        // The error could quote a line of the key.
        let key = |path: &Path| {
            let pem = std::fs::read(path).map_err(|error| error.to_string())?;
            PrivateKeyDer::from_pem_slice(&pem).map_err(|_| "it has no unencrypted key".to_owned())
        };
        Ok((read(self.certificate, "tls-cert-file", certificates)?, read(self.key, "tls-key-file", key)?))
    }

    fn roots(self) -> Result<Arc<RootCertStore>, Fatal> {
        read(self.authority, "tls-ca-cert-file", |path| {
            let mut roots = RootCertStore::empty();
            certificates(path)?
                .into_iter()
                .try_for_each(|root| roots.add(root))
                .map_err(|error| error.to_string())?;
            Ok(Arc::new(roots))
        })
    }

    pub fn acceptor(self, client_auth: ClientAuth) -> Result<Acceptor, Fatal> {
        let verifier = match client_auth {
            ClientAuth::Ignored => Ok(WebPkiClientVerifier::no_client_auth()),
            ClientAuth::Optional => WebPkiClientVerifier::builder_with_provider(self.roots()?, provider())
                .allow_unauthenticated()
                .build(),
            ClientAuth::Required => {
                WebPkiClientVerifier::builder_with_provider(self.roots()?, provider()).build()
            }
        };
        let ((chain, key), verifier) =
            (self.identity()?, verifier.map_err(Fatal::during("tls-ca-cert-file"))?);
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Fatal::during("TLS"))?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key);
        let mut config = config.map_err(Fatal::during("tls-cert-file and tls-key-file"))?;
        // They would make an idle connection look as if it had an answer waiting.
        config.send_tls13_tickets = 0;
        Ok(Acceptor(Arc::new(config)))
    }

    pub fn connector(self, checks_names: bool) -> Result<Connector, Fatal> {
        let roots = self.roots()?;
        let whole = WebPkiServerVerifier::builder_with_provider(Arc::clone(&roots), provider())
            .build()
            .map_err(Fatal::during("tls-ca-cert-file"))?;
        let verifier: Arc<dyn ServerCertVerifier> =
            if checks_names { whole } else { Arc::new(AnyName { roots, whole }) };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Fatal::during("TLS"))?
            .dangerous()
            .with_custom_certificate_verifier(verifier);
        let config = match self.certificate.or(self.key).map(|_| self.identity()).transpose()? {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain, key)
                .map_err(Fatal::during("tls-cert-file and tls-key-file"))?,
            None => builder.with_no_client_auth(),
        };
        Ok(Connector(Arc::new(config)))
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Without an acceptor there is no TLS.
pub async fn accept(acceptor: Option<&Acceptor>, tcp: TcpStream) -> io::Result<Socket> {
    let Some(Acceptor(config)) = acceptor else { return Ok(tcp.into()) };
    let connection = ServerConnection::new(Arc::clone(config)).map_err(io::Error::other)?;
    tokio::time::timeout(HANDSHAKE_TIMEOUT, Box::pin(Socket::secure(tcp, connection.into()))).await?
}

/// Without a connector there is no TLS.
pub async fn connect(connector: Option<&Connector>, host: &str, tcp: TcpStream) -> io::Result<Socket> {
    let Some(Connector(config)) = connector else { return Ok(tcp.into()) };
    let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
    let connection = ClientConnection::new(Arc::clone(config), name).map_err(io::Error::other)?;
    tokio::time::timeout(HANDSHAKE_TIMEOUT, Box::pin(Socket::secure(tcp, connection.into()))).await?
}

/// Takes any certificate that the authority has signed, as Valkey does: nodes mostly know each other by changing addresses.
#[derive(Debug)]
struct AnyName {
    roots: Arc<RootCertStore>,
    whole: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let algorithms = provider().signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            &self.roots,
            chain,
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.whole.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.whole.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.whole.supported_verify_schemes()
    }
}
