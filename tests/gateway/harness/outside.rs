//! What some tests need from outside the repository: captures, and the right to make namespaces.

use std::env;
use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use etherparse::{SlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;

/// Fails in CI. Elsewhere it leaves a note, past the capture of the test's output.
fn skip<T>(reason: &str) -> Option<T> {
    assert!(env::var_os("CI").is_none_or(|value| value.is_empty()), "CI is set, and {reason}");
    let thread = std::thread::current();
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", thread.name().unwrap_or("a test"));
    None
}

pub fn capture(name: &str) -> Option<Vec<u8>> {
    let Some(folder) = env::var_os("RADIAM_CAPTURES") else {
        return skip("RADIAM_CAPTURES is not set");
    };
    Some(fs::read(Path::new(&folder).join(name)).expect(name))
}

/// The RADIUS packets of the Wi-Fi capture that have this code.
pub fn wifi_packets(code: u8) -> Option<Vec<Vec<u8>>> {
    let file = capture("wifi-5gb-download.pcap")?;
    let (mut reader, mut packets) = (PcapReader::new(&file[..]).unwrap(), Vec::new());
    while let Some(frame) = reader.next_packet() {
        let frame = frame.unwrap();
        if let Some(TransportSlice::Udp(udp)) =
            SlicedPacket::from_ethernet(frame.data()).unwrap().transport
            && udp.payload()[0] == code
        {
            packets.push(udp.payload().to_vec());
        }
    }
    Some(packets)
}

/// An `unshare` command for a new namespace, if `probe` succeeds in one. `kind` is its option.
pub fn unshare(kind: &str, probe: &[&str]) -> Option<Command> {
    let command = || {
        let is_root = fs::metadata("/proc/self").unwrap().uid() == 0;
        let mut command = Command::new("unshare");
        command.arg(kind).args((!is_root).then_some("--map-root-user"));
        command
    };
    match command().args(probe).output() {
        Ok(output) if output.status.success() => Some(command()),
        Ok(output) => skip(String::from_utf8_lossy(&output.stderr).trim()),
        Err(error) => skip(&format!("unshare cannot be run: {error}")),
    }
}
