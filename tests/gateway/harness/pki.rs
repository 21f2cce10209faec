//! Authorities and certificates in PEM files.
//!
//! OpenSSL and GnuTLS need a subject that differs from the issuer's, and key usages that fit the
//! role. freeDiameter and radsecproxy also read the Common Name, so it repeats the first name.

use std::fs;
use std::path::PathBuf;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, date_time_ymd,
};
use tempfile::TempDir;

/// Its files, and those of its certificates, go when it is dropped.
pub struct Authority {
    pub ca_file: PathBuf,
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// Good for a client and for a server.
pub struct Leaf {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

fn parameters(common_name: &str, names: &[&str], years: [i32; 2]) -> CertificateParams {
    let names = Vec::from_iter(names.iter().map(|name| name.to_string()));
    let mut parameters = CertificateParams::new(names).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    [parameters.not_before, parameters.not_after] = years.map(|year| date_time_ymd(year, 1, 1));
    parameters
}

impl Authority {
    /// An authority with another `name` is a foreign one.
    pub fn new(name: &str) -> Self {
        let mut parameters = parameters(name, &[], [2000, 2200]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let issuer =
            CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        let folder = TempDir::new().unwrap();
        let ca_file = folder.path().join("ca.pem");
        fs::write(&ca_file, issuer.pem()).unwrap();
        Self { ca_file, issuer, folder }
    }

    /// `names` are host names or IP addresses.
    pub fn issue(&self, names: &[&str]) -> Leaf {
        self.issue_for(names, [2020, 2199])
    }

    /// Expired at 2021-01-01T00:00:00Z.
    pub fn issue_expired(&self, names: &[&str]) -> Leaf {
        self.issue_for(names, [2020, 2021])
    }

    /// Valid from the start of one year to the start of another.
    pub fn issue_for(&self, names: &[&str], years: [i32; 2]) -> Leaf {
        let mut parameters = parameters(names[0], names, years);
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let key = KeyPair::generate().unwrap();
        let folder = TempDir::new_in(&self.folder).unwrap().keep();
        let leaf = Leaf { cert_file: folder.join("cert.pem"), key_file: folder.join("key.pem") };
        fs::write(&leaf.cert_file, parameters.signed_by(&key, &self.issuer).unwrap().pem())
            .unwrap();
        fs::write(&leaf.key_file, key.serialize_pem()).unwrap();
        leaf
    }

    /// The keys of a `tls` block that trusts this authority, as they would stand between braces.
    pub fn keys(&self, own: Option<&Leaf>) -> String {
        let own = own
            .map(|own| format!(", cert_file: {:?}, key_file: {:?}", own.cert_file, own.key_file));
        format!("ca_file: {:?}{}", self.ca_file, own.unwrap_or_default())
    }
}
