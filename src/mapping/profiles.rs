//! The mapping files that are compiled in.

use crate::input::suggestion;

pub const BUILTIN_PREFIX: &str = "builtin:";
pub const DEFAULT_NAME: &str = "builtin:default";
pub const DEFAULT_MAPPING: &str = include_str!("../../mappings.yaml");

pub struct Profile {
    pub name: &'static str,
    pub summary: &'static str,
    pub text: &'static str,
}

macro_rules! profile {
    ($name:literal, $summary:literal) => {
        Profile {
            name: $name,
            summary: $summary,
            text: include_str!(concat!("../../profiles/", $name, ".yaml")),
        }
    };
}

pub const PROFILES: [Profile; 5] = [
    Profile {
        name: "default",
        summary: "Base accounting, translated as in RFC 4005",
        text: DEFAULT_MAPPING,
    },
    profile!("nasreq", "The NAS application, RFC 7155"),
    profile!("3gpp-gi", "3GPP Gi/SGi accounting, TS 29.061"),
    profile!("3gpp-rf-ps", "3GPP Rf for packet data, TS 32.299"),
    profile!("sip-rf-ims", "SIP calls from Kamailio, OpenSIPS or Cisco gateways, to 3GPP Rf"),
];

#[derive(Debug, thiserror::Error)]
#[error("no profile has this name{0}")]
pub struct UnknownProfile(String);

/// `name` may have the prefix `builtin:`.
pub fn profile(name: &str) -> Result<&'static Profile, UnknownProfile> {
    let name = name.strip_prefix(BUILTIN_PREFIX).unwrap_or(name);
    PROFILES.iter().find(|profile| profile.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names = PROFILES.map(|profile| profile.name);
        let hint = Some(suggestion(name, names)).filter(|hint| !hint.is_empty());
        UnknownProfile(hint.unwrap_or_else(|| format!("; there are {}", names.join(", "))))
    })
}
