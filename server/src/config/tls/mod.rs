//! The server's certificate and key.

mod refusal;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs, io};

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::TlsAcceptor;

/// A certificate and its private key, with which a server speaks TLS 1.2 and 1.3. Clones share them.
#[derive(Clone)]
pub struct Tls {
    files: Arc<Files>,
    acceptor: Arc<Mutex<TlsAcceptor>>,
}

#[derive(Debug)]
struct Files {
    certificate: PathBuf,
    key: PathBuf,
}

impl Tls {
    /// Reads two PEM files: the server's certificate followed by any intermediate ones, and its
    /// key, which must not be encrypted.
    pub fn read(certificate: impl AsRef<Path>, key: impl AsRef<Path>) -> io::Result<Self> {
        let files = Files { certificate: certificate.as_ref().into(), key: key.as_ref().into() };
        Ok(Self { acceptor: Arc::new(files.load()?.into()), files: files.into() })
    }

    /// Reads the files again, for the connections to come. After an error the old pair stays in use.
    pub fn reload(&self) -> io::Result<()> {
        self.files.load().map(|acceptor| *self.acceptor.lock() = acceptor)
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.lock().clone()
    }
}

impl Files {
    fn load(&self) -> io::Result<TlsAcceptor> {
        let bad_certificate = |cause| unusable("--tls-cert", &self.certificate, cause);
        let bad_key = |cause| unusable("--tls-key", &self.key, cause);
        #[expect(deprecated, reason = "the provider that replaces it needs cmake to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());

        // The parser's own errors are not shown, because they may quote a line of the key.
        let text = read_text(&self.certificate).map_err(bad_certificate)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text).collect();
        let Some(chain) = chain.ok().filter(|chain| !chain.is_empty()) else {
            return Err(bad_certificate(invalid("it holds no certificate in PEM format")));
        };
        let text = read_text(&self.key).map_err(bad_key)?;
        let key = PrivateKeyDer::from_pem_slice(&text)
            .map_err(|_| bad_key(invalid(refusal::of_key_file(&text))))?;
        let signer = (provider.key_provider.load_private_key(key.clone_key()))
            .map_err(|_| bad_key(invalid(refusal::of_key(&key))))?;
        let pair = CertifiedKey::new(chain, signer);
        pair.keys_match()
            .map_err(|error| bad_certificate(invalid(refusal::of_pair(&pair, &error))))?;

        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Arc::new(config).into())
    }
}

fn read_text(path: &Path) -> io::Result<Vec<u8>> {
    let text = fs::read(path)?;
    Ok(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec())
}

fn invalid(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.into())
}

fn unusable(flag: &str, path: &Path, cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot use {flag} {}: {cause}", path.display()))
}

impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tls").field("files", &self.files).finish_non_exhaustive()
    }
}
