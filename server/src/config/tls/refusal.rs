//! Finds why a key or a certificate was refused. rustls says only that it could not be parsed.

use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;

const USABLE: &str = "use RSA of 2048, 3072 or 4096 bits, ECDSA on P-256 or P-384, or Ed25519";
const BAD_RSA: &str = "an RSA key of an unsupported size or exponent";
const BAD_CURVE_FORM: &str = "an ECDSA key that is damaged, or lacks its uncompressed public point";

/// The object identifiers that a key's DER may hold, each with its tag and length. A curve comes
/// before the general identifier that accompanies it.
const KINDS: &[(&[u8], &str)] = &[
    (b"\x06\x05\x2b\x81\x04\x00\x23", "an ECDSA key on P-521, which is not supported"),
    (b"\x06\x05\x2b\x81\x04\x00\x0a", "an ECDSA key on secp256k1, which is not supported"),
    (b"\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07", BAD_CURVE_FORM),
    (b"\x06\x05\x2b\x81\x04\x00\x22", BAD_CURVE_FORM),
    (b"\x06\x07\x2a\x86\x48\xce\x3d\x02\x01", UNKNOWN_CURVE),
    (b"\x06\x03\x2b\x65\x71", "an Ed448 key, which is not supported"),
    (b"\x06\x07\x2a\x86\x48\xce\x38\x04\x01", "a DSA key, which is not supported"),
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a", "an RSA-PSS key, which is not supported"),
    (b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01", BAD_RSA),
];
const UNKNOWN_CURVE: &str = "an ECDSA key whose curve is unsupported, or not given by name";

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// For a file in which no key was found.
pub(super) fn of_key_file(text: &[u8]) -> &'static str {
    if contains(text, b"ENCRYPTED") {
        "the key is encrypted; remove its passphrase with `openssl pkey`"
    } else {
        "it holds no unencrypted key in PEM format"
    }
}

/// For a key that cannot sign.
pub(super) fn of_key(key: &PrivateKeyDer) -> String {
    let known = KINDS.iter().find(|(identifier, _)| contains(key.secret_der(), identifier));
    let kind = match (known, key) {
        (Some((_, kind)), _) => kind,
        (None, PrivateKeyDer::Pkcs1(_)) => BAD_RSA,
        (None, PrivateKeyDer::Sec1(_)) => UNKNOWN_CURVE,
        (None, _) => "a key that is damaged, or of an unsupported kind",
    };
    format!("it holds {kind}; {USABLE}")
}

/// For a good key that does not go with the first certificate.
pub(super) fn of_pair(pair: &CertifiedKey, error: &rustls::Error) -> String {
    if !matches!(error, rustls::Error::InconsistentKeys(_)) {
        return "its first certificate is damaged, or is not X.509 of version 3".into();
    }
    let has_the_key = |certificate| {
        CertifiedKey::new(vec![certificate], Arc::clone(&pair.key)).keys_match().is_ok()
    };
    match pair.cert.iter().cloned().position(has_the_key) {
        Some(index) => {
            format!("the server's certificate must come first, but is number {}", index + 1)
        }
        None => "--tls-key must be the key of its first certificate, but is another key".into(),
    }
}
