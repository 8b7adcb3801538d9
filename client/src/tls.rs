//! Decides which servers to trust, and shakes hands with one.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

pub(crate) struct Tls {
    connector: TlsConnector,
    name: ServerName<'static>,
}

impl Tls {
    /// Trusts the certificates in `ca_pem`, or without it those of the system.
    pub fn new(host: &str, ca_pem: Option<&[u8]>) -> Result<Self, String> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|_| "no certificate can be for such a host name")?;
        let trusted = match ca_pem {
            Some(pem) => {
                let pem = pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem);
                CertificateDer::pem_slice_iter(pem).flatten().collect()
            }
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        #[expect(deprecated, reason = "the provider that replaces it needs cmake to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider.clone());
        let chains = chains.build().map_err(|_| match ca_pem {
            Some(_) => "the CA certificate is not a certificate in PEM format",
            None => "this system has no trusted certificates",
        })?;
        let pinned = if ca_pem.is_some() { trusted } else { Vec::new() };
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { chains, pinned }))
            .with_no_client_auth();
        Ok(Self { connector: Arc::new(config).into(), name })
    }

    /// The outer error is the network's, and may pass. The inner one says why TLS was refused.
    pub async fn secure(&self, tcp: TcpStream) -> io::Result<Result<TlsStream<TcpStream>, String>> {
        let error = match self.connector.connect(self.name.clone(), tcp).await {
            Ok(stream) => return Ok(Ok(stream)),
            Err(error) => error,
        };
        match error.downcast()? {
            rustls::Error::InvalidMessage(_) => {
                Ok(Err("it does not speak TLS; its URL may begin with http://".to_owned()))
            }
            refusal => Ok(Err(refusal.to_string())),
        }
    }
}

/// The usual checks, and one allowance. `openssl req -x509` marks a self-signed certificate as an
/// authority, which rustls refuses in a server. That is accepted from the very certificate that the
/// user chose to trust.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    pinned: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.chains.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            // The dates are checked before the mark, and fail with errors of their own.
            Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                if self.pinned.iter().any(|pinned| pinned == certificate) =>
            {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
