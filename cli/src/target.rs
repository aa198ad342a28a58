//! The flags by which a tool reaches a node or a proxy.

use std::path::PathBuf;

use clap::Args;
use slotwise_common::address::Address;
use slotwise_common::control::Access;
use slotwise_common::process::Fatal;
use slotwise_common::settings::{Secret, Seed, SettingValue};
use slotwise_common::tls::Files;

/// Not one of the `SLOTWISE_*` variables, which a node or a proxy in the same shell would take for its own.
const PASSWORD_VARIABLE: &str = "SLOTWISECLI_PASSWORD";

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Target {
    /// Where to start: HOST:PORT, or a redis:// or rediss:// URL
    #[arg(long, global = true, default_value = "127.0.0.1:7000")]
    seed: String,
    /// The user to log in as
    #[arg(long, global = true)]
    user: Option<String>,
    /// A file with the password, if it is not in SLOTWISECLI_PASSWORD or the URL
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// The authorities whose certificates are trusted; it turns TLS on
    #[arg(long, global = true, value_name = "FILE")]
    tls_ca_cert_file: Option<PathBuf>,
    /// A certificate to show
    #[arg(long, global = true, value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,
    /// Its key
    #[arg(long, global = true, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
    /// A certificate also has to name the host that was dialled
    #[arg(long, global = true)]
    tls_verify_hostname: bool,
}

impl Target {
    pub(crate) fn load(&self) -> Result<(Address, Access), Fatal> {
        let Seed { address, uses_tls, user, mut password } =
            Seed::parse(&self.seed).map_err(Fatal::during("bad value for --seed"))?;
        if let Some(path) = &self.password_file {
            password = Secret::from_file(path)
                .map_err(Fatal::during(format!("cannot read {} (--password-file)", path.display())))?;
        } else if password.reveal().is_empty() {
            password = std::env::var(PASSWORD_VARIABLE).unwrap_or_default().into();
        }
        let files = Files {
            certificate: self.tls_cert_file.as_deref(),
            key: self.tls_key_file.as_deref(),
            authority: self.tls_ca_cert_file.as_deref(),
        };
        let tls = (uses_tls || files.authority.or(files.certificate).is_some())
            .then(|| files.connector(self.tls_verify_hostname))
            .transpose()?;
        Ok((address, Access { tls, user: self.user.clone().unwrap_or(user), password }))
    }
}
