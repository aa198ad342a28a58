//! The settings that a node and a proxy both have.

/// Like `settings!`, with the shared settings first. It starts with `live;` if CONFIG SET can change passwords and limits.
#[macro_export]
macro_rules! server_settings {
    ($when:ident; $visibility:vis struct $settings:ident { $($own:tt)+ }) => {
        $crate::settings! {
            $visibility struct $settings {
                /// The address to listen on, for clients, metrics and a node's cluster bus.
                bind: std::net::IpAddr = "bind", "127.0.0.1", fixed;
                /// The port for clients without TLS; 0 turns it off.
                port: u16 = "port", "6379", fixed;
                /// The number of worker threads; auto is one for each core.
                threads: $crate::settings::Threads = "threads", "auto", fixed;
                /// Microseconds for which a worker with many active clients lets requests gather; 0 turns that off.
                coalesce_usec: $crate::settings::Ranged<0, 1000> = "coalesce-usec", "200", fixed;
                /// The port for /metrics, /healthz and /readyz; 0 turns it off.
                metrics_port: u16 = "metrics-port", "0", fixed;
                /// How much to log: debug, verbose, notice, warning or nothing.
                loglevel: $crate::process::LogLevel = "loglevel", "notice", fixed;
                /// How to log: text or json.
                log_format: $crate::process::LogFormat = "log-format", "text", fixed;
                /// The default user's password.
                requirepass: $crate::settings::Secret = "requirepass", "", $when;
                /// A file of users, as ACL SAVE writes it.
                aclfile: Option<std::path::PathBuf> = "aclfile", "", fixed;
                /// Whether only loopback clients are served while the default user has no password.
                protected_mode: bool = "protected-mode", "yes", $when;
                /// The port for clients over TLS; 0 turns it off.
                tls_port: u16 = "tls-port", "0", fixed;
                /// This process's certificate, with any intermediates, in PEM.
                tls_cert_file: Option<std::path::PathBuf> = "tls-cert-file", "", fixed;
                /// The certificate's key.
                tls_key_file: Option<std::path::PathBuf> = "tls-key-file", "", fixed;
                /// The authorities whose certificates are trusted.
                tls_ca_cert_file: Option<std::path::PathBuf> = "tls-ca-cert-file", "", fixed;
                /// Whether clients have to show a certificate: yes, no or optional.
                tls_auth_clients: $crate::tls::ClientAuth = "tls-auth-clients", "yes", fixed;
                /// Whether a node's certificate also has to name the host that was dialled.
                tls_verify_hostname: bool = "tls-verify-hostname", "no", fixed;
                /// The largest argument or string. A proxy's must not be above its nodes'.
                proto_max_bulk_len: $crate::settings::Bytes<{ 1 << 20 }, { u32::MAX as usize }> = "proto-max-bulk-len", "512mb", $when;
                /// The most arguments in a request.
                proto_max_arguments: $crate::settings::Ranged<16, { i32::MAX as i64 }> = "proto-max-arguments", "2147483647", $when;
                $($own)+
            }
        }

        impl $settings {
            $visibility fn tls_files(&self) -> $crate::tls::Files<'_> {
                $crate::tls::Files {
                    certificate: self.tls_cert_file.as_deref(),
                    key: self.tls_key_file.as_deref(),
                    authority: self.tls_ca_cert_file.as_deref(),
                }
            }

            #[inline]
            $visibility fn request_limits(&self) -> $crate::resp::RequestLimits {
                $crate::resp::RequestLimits::new(self.proto_max_bulk_len.0, self.proto_max_arguments.0 as usize)
            }

            $visibility fn turn_interval(&self) -> std::time::Duration {
                std::time::Duration::from_micros(self.coalesce_usec.0.unsigned_abs())
            }
        }
    };
}
