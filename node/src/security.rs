//! Who may come in, and how this node gets in elsewhere.

use slotwise_common::acl::Users;
use slotwise_common::control::Access;
use slotwise_common::process::Fatal;
use slotwise_common::tls::{Acceptor, ClientAuth, Connector};

use crate::settings::NodeSettings;

pub(crate) struct Security {
    pub(crate) users: Users,
    pub(crate) between_nodes: NodeTls,
}

/// Both are there with `tls-cluster`, and neither without.
#[derive(Clone, Default)]
pub(crate) struct NodeTls {
    pub(crate) connector: Option<Connector>,
    /// A certificate is all that keeps strangers off the bus, so it is always asked for.
    pub(crate) bus: Option<Acceptor>,
}

impl Security {
    pub(crate) fn load(settings: &NodeSettings) -> Result<Self, Fatal> {
        if settings.tls_cluster != settings.tls_replication {
            return Err(Fatal("tls-cluster and tls-replication have to be the same".to_owned()));
        } else if settings.shared_port() == 0 {
            return Err(Fatal("other nodes need port, or tls-port with tls-cluster".to_owned()));
        }
        let (files, mut between_nodes) = (settings.tls_files(), NodeTls::default());
        if settings.tls_cluster {
            between_nodes.connector = Some(files.connector(settings.tls_verify_hostname)?);
            between_nodes.bus = Some(files.acceptor(ClientAuth::Required)?);
        }
        Ok(Self { users: Users::new(&settings.requirepass, settings.aclfile.clone())?, between_nodes })
    }

    /// For MIGRATE, which may name any host, and so is only given the login that it comes with.
    pub(crate) fn without_login(&self) -> Access {
        Access { tls: self.between_nodes.connector.clone(), ..Access::default() }
    }

    pub(crate) fn to_primary(&self, settings: &NodeSettings) -> Access {
        Access {
            user: settings.primaryuser.clone(),
            password: settings.primaryauth.clone(),
            ..self.without_login()
        }
    }

    pub(crate) fn to_target(&self, settings: &NodeSettings) -> Access {
        let access = Access {
            user: settings.migration_user.clone(),
            password: settings.migration_password.clone(),
            ..self.without_login()
        };
        if access.login().is_empty() { self.to_primary(settings) } else { access }
    }
}
