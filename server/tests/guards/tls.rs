//! TLS in the server, the client and the commands.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tinedb_client::{Client, Config, Error};

use crate::fixture::{Folder, MIB, Process, complaint, printed, tinedb};

const TOKEN: &str = "secret";

/// A server's PEM files, and what a client has to trust.
pub struct Identity {
    authority: String,
    pub certificate: String,
    pub key: String,
}

fn parameters(name: &str, is_authority: bool) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    if is_authority {
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    }
    parameters
}

impl Identity {
    pub fn issued(name: &str) -> Self {
        let [key, authority_key] = [(); 2].map(|()| KeyPair::generate().unwrap());
        let authority =
            CertifiedIssuer::self_signed(parameters("ca", true), authority_key).unwrap();
        let certificate = parameters(name, false).signed_by(&key, &authority).unwrap();
        Self {
            authority: authority.pem(),
            certificate: certificate.pem(),
            key: key.serialize_pem(),
        }
    }

    fn self_signed(parameters: CertificateParams) -> Self {
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.self_signed(&key).unwrap().pem();
        Self { authority: certificate.clone(), certificate, key: key.serialize_pem() }
    }

    fn serve(&self) -> Process {
        let folder = Folder::new();
        Process::start(&format!(
            "--tls-cert {} --tls-key {} --token-file {}",
            folder.file("cert", &self.certificate),
            folder.file("key", &self.key),
            folder.file("tokens", TOKEN),
        ))
    }

    pub async fn connect(&self, url: &str) -> Result<Client, Error> {
        Client::connect_with(url, Config::new().token(TOKEN).ca_cert(&self.authority)).await
    }
}

#[tokio::test]
async fn small_and_large_values_pass_both_ways() {
    let identity = Identity::issued("127.0.0.1");
    let server = identity.serve();
    assert!(server.url.starts_with("https://"));
    let client = identity.connect(&server.url).await.unwrap();
    let mut calls = tokio::task::JoinSet::new();
    for bytes in [1, 20_000, 70_000, 300_000, 6 * MIB] {
        let (client, key, value) = (client.clone(), bytes.to_string(), "x".repeat(bytes));
        calls.spawn(async move {
            client.put(&*key, &value).await.unwrap();
            assert!(client.get::<String>(key).await.unwrap() == Some(value));
        });
    }
    calls.join_all().await;
}

#[tokio::test]
async fn a_certificate_must_be_trusted_current_and_for_the_host() {
    let mut expired = parameters("127.0.0.1", true);
    expired.not_after = rcgen::date_time_ymd(2001, 1, 1);
    let stranger = Identity::issued("127.0.0.1").authority;
    for (identity, is_good) in [
        (Identity::self_signed(parameters("127.0.0.1", false)), true),
        // As `openssl req -x509` makes it.
        (Identity::self_signed(parameters("127.0.0.1", true)), true),
        (Identity::self_signed(parameters("db.example", true)), false),
        (Identity::self_signed(expired), false),
        (Identity::issued("db.example"), false),
        (Identity { authority: stranger.clone(), ..Identity::issued("127.0.0.1") }, false),
        (
            Identity {
                authority: stranger,
                ..Identity::self_signed(parameters("127.0.0.1", true))
            },
            false,
        ),
    ] {
        let server = identity.serve();
        match identity.connect(&server.url).await {
            Ok(_) => assert!(is_good),
            Err(error) => assert!(!is_good && matches!(error, Error::Tls { .. }), "{error}"),
        }
    }
}

#[tokio::test]
async fn the_wrong_scheme_is_explained() {
    let identity = Identity::issued("127.0.0.1");
    let (secure, plain) = (identity.serve(), Process::start(""));
    secure.connect().send("GET /healthz", &[], "").receive().error(400, "bad_request", "https://");
    let error = identity.connect(&format!("https://{}", plain.address)).await.unwrap_err();
    assert!(error.to_string().contains("http://"), "{error}");
}

#[test]
fn the_commands_and_curl_speak_it() {
    let (identity, folder) = (Identity::issued("127.0.0.1"), Folder::new());
    let (server, authority) = (identity.serve(), folder.file("ca", &identity.authority));
    let put = ["put", "a", "7", "--url", &server.url, "--token", TOKEN];
    assert!(complaint(&mut tinedb(&put)).contains("--ca-cert"));
    printed(tinedb(&put).args(["--ca-cert", &authority]));
    let status = printed(tinedb(&put[3..]).args(["--ca-cert", &authority, "status"]));
    assert!(status.contains(r#""keys":1,"#), "{status}");

    let (header, url) = (format!("Authorization: Bearer {TOKEN}"), server.url.clone() + "/v1/kv/a");
    let arguments = ["-sS", "--noproxy", "*", "--cacert", &authority, "-H", &header, &url];
    assert_eq!(printed(std::process::Command::new("curl").args(arguments)), "7");
}

#[test]
fn files_that_cannot_be_used_stop_the_start() {
    let (identity, folder) = (Identity::issued("127.0.0.1"), Folder::new());
    let (cert, key) =
        (folder.file("cert", &identity.certificate), folder.file("key", &identity.key));
    let other_key = folder.file("other", &Identity::issued("127.0.0.1").key);
    for (flags, words) in [
        (&["--tls-cert", &cert][..], "--tls-key"),
        (&["--tls-key", &key], "--tls-cert"),
        (&["--tls-cert", &key, "--tls-key", &key], "no certificate"),
        (&["--tls-cert", &cert, "--tls-key", &cert], "no unencrypted key"),
        (&["--tls-cert", &cert, "--tls-key", &other_key], "must be the key of"),
    ] {
        let message = complaint(tinedb(&["serve", "--listen=127.0.0.1:0"]).args(flags));
        assert!(message.contains(words), "{message}");
    }
}

fn pem(label: &str, base64: &str) -> String {
    format!("-----BEGIN {label}-----\n{base64}\n-----END {label}-----\n")
}

#[test]
fn an_unusable_pair_is_refused_with_its_true_cause() {
    let (identity, folder) = (Identity::issued("127.0.0.1"), Folder::new());
    let (good, plain) = (&identity.certificate, "PRIVATE KEY");
    // These keys are PKCS #8 with an algorithm's identifier and no contents.
    let backwards = format!("{}{good}", identity.authority);
    for (certificate, key, words) in [
        (good, pem(plain, "MBcCAQAwEAYHKoZIzj0CAQYFK4EEACMEAA=="), "P-521"),
        (good, pem(plain, "MBcCAQAwEAYHKoZIzj0CAQYFK4EEAAoEAA=="), "secp256k1"),
        (good, pem(plain, "MAwCAQAwBQYDK2VxBAA="), "Ed448"),
        (good, pem(plain, "MBQCAQAwDQYJKoZIhvcNAQEBBQAEAA=="), "RSA key of an unsupported"),
        (good, pem(plain, "AAAA"), "damaged"),
        (good, pem("ENCRYPTED PRIVATE KEY", "AAAA"), "passphrase"),
        (&pem("CERTIFICATE", "AAAA"), identity.key.clone(), "X.509"),
        (&backwards, identity.key.clone(), "must come first"),
    ] {
        let read = tinedb::Tls::read(folder.file("cert", certificate), folder.file("key", &key));
        let message = read.unwrap_err().to_string();
        assert!(message.contains(words) && !message.contains("must be the key of"), "{message}");
    }
}
