//! DiameterURI (RFC 6733 §4.3.1).

#[derive(Debug, PartialEq, Eq)]
pub struct Uri {
    pub is_secure: bool,
    /// In lower case.
    pub host: String,
    pub port: u16,
    pub is_sctp: bool,
}

pub fn is_domain_name(text: &str) -> bool {
    (1..=255).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._".contains(&b))
}

/// Stricter, for names from a packet: every label begins with a letter or a digit.
pub fn is_host_name(text: &str) -> bool {
    is_domain_name(text)
        && text.split('.').all(|label| label.starts_with(|c: char| c.is_ascii_alphanumeric()))
}

impl Uri {
    /// `None` also for a sound URI that names UDP or another protocol than Diameter.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.to_ascii_lowercase();
        let (is_secure, default_port, rest) = match text.split_once("://")? {
            ("aaa", rest) => (false, 3868, rest),
            // As registered. The text of the RFC has 5658.
            ("aaas", rest) => (true, 5868, rest),
            _ => return None,
        };
        let mut parts = rest.split(';');
        let authority = parts.next()?;
        let (host, port) = match authority.split_once(':') {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)?),
            None => (authority, default_port),
        };
        let mut is_sctp = false;
        for parameter in parts {
            match parameter {
                "transport=sctp" => is_sctp = true,
                "transport=tcp" | "protocol=diameter" => {}
                _ => return None,
            }
        }
        is_domain_name(host).then(|| Self { is_secure, host: host.into(), port, is_sctp })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_the_standard_are_read() {
        let read =
            |text: &str| Uri::parse(text.as_bytes()).map(|u| (u.is_secure, u.port, u.is_sctp));
        assert_eq!(read("aaa://host.example.com;transport=tcp"), Some((false, 3868, false)));
        assert_eq!(
            read("aaa://host.example.com:6666;protocol=diameter"),
            Some((false, 6666, false))
        );
        assert_eq!(read("AAAS://Host.example.com;transport=sctp"), Some((true, 5868, true)));
        for bad in [
            "aaa://host.example.com:1813;transport=udp;protocol=radius",
            "aaa://",
            "http://a",
            "aaa://a:0",
            "aaa://a b",
        ] {
            assert_eq!(read(bad), None, "{bad}");
        }
    }
}
