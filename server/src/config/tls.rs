//! The server's certificate and key.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs, io};

use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

/// A certificate and its private key, with which a server speaks TLS 1.2 and 1.3.
#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// Reads two PEM files: the server's certificate followed by any intermediate ones, and its
    /// key, which must not be encrypted.
    pub fn read(certificate: impl AsRef<Path>, key: impl AsRef<Path>) -> io::Result<Self> {
        let chain = read_pem("--tls-cert", certificate.as_ref(), "certificate", |text| {
            let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
            if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
        })?;
        let key =
            read_pem("--tls-key", key.as_ref(), "unencrypted key", PrivateKeyDer::from_pem_slice)?;
        #[expect(deprecated, reason = "the provider that replaces it needs cmake to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                let message = format!(
                    "--tls-key must be the key of the first certificate in --tls-cert: {error}"
                );
                io::Error::new(io::ErrorKind::InvalidData, message)
            })?;
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self(Arc::new(config).into()))
    }
}

fn read_pem<T>(
    flag: &str,
    path: &Path,
    item: &str,
    parse: impl FnOnce(&[u8]) -> Result<T, pem::Error>,
) -> io::Result<T> {
    let refuse = |kind, cause: &dyn fmt::Display| {
        io::Error::new(kind, format!("cannot use {flag} {}: {cause}", path.display()))
    };
    let text = fs::read(path).map_err(|error| refuse(error.kind(), &error))?;
    // The parser's own error may quote a line of the key.
    parse(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text)).map_err(|_| {
        refuse(io::ErrorKind::InvalidData, &format_args!("it holds no {item} in PEM format"))
    })
}

impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tls").finish_non_exhaustive()
    }
}
