//! The Starts and Stops that the gateway makes up for clients that ask for it.

use crate::radius::{Packet, PacketWriter, attr, code, status};

/// The last Class of a made-up record, by which the server knows it.
const MARK: &[u8] = b"radiam:Made-Up";
/// The value of Acct-Terminate-Cause (RFC 2866 §5.10).
const NAS_REBOOT: u32 = 11;

/// The Start and Stop statuses of the session that a record with `status` is of.
fn statuses(status: Option<u32>) -> [u32; 2] {
    let pairs = [
        [status::TUNNEL_START, status::TUNNEL_STOP],
        [status::TUNNEL_LINK_START, status::TUNNEL_LINK_STOP],
    ];
    let found = pairs.into_iter().find(|pair| status.is_some_and(|status| pair.contains(&status)));
    found.unwrap_or([status::START, status::STOP])
}

fn copy<'a>(out: &'a mut Vec<u8>, from: Packet, status: u32, left_out: &[u8]) -> PacketWriter<'a> {
    let mut writer = PacketWriter::new(out, code::ACCOUNTING_REQUEST, 0);
    writer.put_integer(attr::ACCT_STATUS_TYPE, status);
    let own = [
        attr::ACCT_STATUS_TYPE,
        attr::MESSAGE_AUTHENTICATOR,
        attr::PROXY_STATE,
        attr::ACCT_TERMINATE_CAUSE,
    ];
    for (kind, value) in
        from.attributes().filter(|(kind, _)| !own.contains(kind) && !left_out.contains(kind))
    {
        writer.put(kind, value);
    }
    writer.put(attr::CLASS, MARK);
    writer
}

/// The Start that should have come before `from`.
pub fn start(from: Packet, status: Option<u32>) -> Vec<u8> {
    let left_out = [
        attr::EVENT_TIMESTAMP,
        attr::ACCT_SESSION_TIME,
        attr::ACCT_INPUT_OCTETS,
        attr::ACCT_OUTPUT_OCTETS,
        attr::ACCT_INPUT_GIGAWORDS,
        attr::ACCT_OUTPUT_GIGAWORDS,
        attr::ACCT_INPUT_PACKETS,
        attr::ACCT_OUTPUT_PACKETS,
    ];
    let mut bytes = Vec::new();
    copy(&mut bytes, from, statuses(status)[0], &left_out);
    bytes
}

/// A Stop with the counters of `from`. It names a cause only if one is known.
pub fn stop(from: Packet, status: Option<u32>, is_rebooted: bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = copy(&mut bytes, from, statuses(status)[1], &[attr::ACCT_DELAY_TIME]);
    if is_rebooted {
        writer.put_integer(attr::ACCT_TERMINATE_CAUSE, NAS_REBOOT);
    }
    bytes
}
