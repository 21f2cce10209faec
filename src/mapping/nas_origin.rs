//! Naming the NAS as the origin of its ACRs (RFC 4005 §9.1, §9.3).
//!
//! The names come from the record alone, not from reverse DNS as the RFC has it: Origin-Host is
//! part of what a server knows a duplicate by, so it must be the same in every resend.

use std::net::IpAddr;

use crate::diameter::Writer;
use crate::diameter::base::Origin;
use crate::diameter::codes::avp;
use crate::diameter::uri::is_host_name;
use crate::radius::attr;
use crate::record::Record;
use crate::text::trim_nuls;

pub struct NasOrigin {
    pub origin: Origin,
    /// The name of the packet's source, if that is not the NAS.
    proxy: Option<String>,
}

fn name_of(address: IpAddr, realm: &str) -> String {
    let label = match address {
        IpAddr::V4(v4) => v4.to_string().replace('.', "-"),
        IpAddr::V6(v6) => v6.segments().map(|segment| format!("{segment:x}")).join("-"),
    };
    format!("{label}.{realm}")
}

impl NasOrigin {
    pub fn of(record: &Record, gateway: &Origin) -> Self {
        let first = |kind| record.packet.attributes().first(kind);
        let v4 = first(attr::NAS_IP_ADDRESS).and_then(|value| <[u8; 4]>::try_from(value).ok());
        let v6 = first(attr::NAS_IPV6_ADDRESS).and_then(|value| <[u8; 16]>::try_from(value).ok());
        let addresses = [v4.map(IpAddr::from), v6.map(IpAddr::from)];
        let mut addresses =
            addresses.into_iter().flatten().filter(|address| !address.is_unspecified());
        let (source, address) = (record.source.ip(), addresses.clone().next());
        let is_proxied = address.is_some() && !addresses.any(|address| address == source);

        let identifier =
            first(attr::NAS_IDENTIFIER).and_then(|value| str::from_utf8(trim_nuls(value)).ok());
        let identifier =
            identifier.filter(|text| is_host_name(text) && text.parse::<IpAddr>().is_err());
        let in_own_realm = |host| Origin { host, realm: gateway.realm.clone() };
        let named = identifier.map(|text| match text.split_once('.') {
            Some((_, realm)) if realm.contains('.') => {
                Origin { host: text.into(), realm: realm.into() }
            }
            _ => in_own_realm(format!("{text}.{}", gateway.realm)),
        });
        Self {
            origin: named.filter(|origin| is_host_name(&origin.host)).unwrap_or_else(|| {
                in_own_realm(name_of(address.unwrap_or(source), &gateway.realm))
            }),
            proxy: is_proxied.then(|| name_of(source, &gateway.realm)),
        }
    }

    /// The nodes that the record came through, and the gateway as the agent that translated it.
    pub fn put_path(&self, writer: &mut Writer, record: &Record, gateway: &Origin) {
        let info = writer.begin_group(avp::PROXY_INFO);
        writer.put(avp::PROXY_HOST, gateway.host.as_bytes());
        writer.put(avp::PROXY_STATE, &record.seq.to_be_bytes());
        writer.end_group(info);
        // A node that finds its own name here sees a loop, and the next one adds ours.
        for name in std::iter::once(&self.origin.host).chain(&self.proxy) {
            writer.put(avp::ROUTE_RECORD, name.as_bytes());
        }
    }
}
