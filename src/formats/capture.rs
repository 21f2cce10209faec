//! Accounting-Requests in pcap and pcapng files.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};

use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

use super::fragments::Fragments;
use super::network::{self, Link, TCP, UDP, u16_at};
use super::{Entry, Fault, Place, Reader, Stop};
use crate::radius::packet::{HEADER_BYTES, PACKET_BYTES_MAX};
use crate::radius::{Packet, attr, code};

const ACCOUNTING_PORTS: [u16; 2] = [1813, 1646];
const STREAM_PORTS: [u16; 2] = [1813, 2083];
const UDP_HEADER_BYTES: usize = 8;
const INTERFACES_MAX: usize = 4096;

#[derive(Default)]
struct Capture {
    frames: u64,
    fragments: Fragments,
    /// Each is reported once.
    unknown_links: foldhash::HashSet<u16>,
}

pub fn read_pcap(reader: &mut Reader, input: &mut dyn Read) -> Result<(), Stop> {
    let fault = |place: Place, error| match error {
        PcapReadError::Io(error) => place.unreadable(&error),
        error => damaged(place, &error),
    };
    reader.notes.format = "pcap";
    let mut file = PcapReader::new(input).map_err(|error| fault(Place::File, error))?;
    let (header, mut capture) = (file.header(), Capture::default());
    let per_ms =
        if header.ts_resolution == PcapTsResolution::NanoSecond { 1_000_000 } else { 1000 };
    while let Some(frame) = file.next_raw_packet() {
        let frame = frame.map_err(|error| fault(capture.next_place(), error))?;
        let wall_ms = u64::from(frame.ts_sec) * 1000 + u64::from(frame.ts_frac) / per_ms;
        capture.add(reader, header.datalink.into(), Some(wall_ms), &frame.data)?;
    }
    capture.expire(reader, None)
}

pub fn read_pcapng(reader: &mut Reader, input: &mut dyn Read) -> Result<(), Stop> {
    let fault = |place: Place, error| match error {
        PcapNgReadError::Io(error) => place.unreadable(&error),
        error => damaged(place, &error),
    };
    reader.notes.format = "pcapng";
    let mut file = PcapNgReader::new(input).map_err(|error| fault(Place::File, error))?;
    let mut capture = Capture::default();
    while let Some(block) = file.next_raw_block() {
        let place = capture.next_place();
        let (block, state) = block.map_err(|error| fault(place, error))?;
        if state.interfaces().len() > INTERFACES_MAX {
            return Err(place.fault("the capture has more than 4096 interfaces").into());
        }
        // Only the three kinds of packet block count as frames.
        if !matches!(block.type_, 2 | 3 | 6) {
            continue;
        }
        let frame = block.try_into_block(state).ok().and_then(|block| match block {
            Block::EnhancedPacket(own) => Some((own.interface_id, Some(own.timestamp), own.data)),
            Block::Packet(own) => Some((own.interface_id.into(), Some(own.timestamp), own.data)),
            Block::SimplePacket(own) => Some((0, None, own.data)),
            _ => None,
        });
        let link = |id: u32| state.interfaces().get(id as usize).map(|own| own.linktype.into());
        match frame.and_then(|(id, time, data)| Some((link(id)?, time, data))) {
            Some((link, time, data)) => {
                let wall_ms = time.map(|time| time.as_millis().min(1 << 53) as u64);
                capture.add(reader, link, wall_ms, &data)?;
            }
            None => {
                capture.frames += 1;
                reader.emit(Err(place.fault("the frame's block is damaged")))?;
            }
        }
    }
    capture.expire(reader, None)
}

fn damaged(place: Place, error: &dyn std::error::Error) -> Fault {
    place.fault(format!("the capture is damaged from here on: {error}"))
}

/// Whether a UDP datagram, of which this may be only the start, claims to be an Accounting-Request.
fn is_request(udp: &[u8]) -> bool {
    let is_usual_port = u16_at(udp, 2).is_some_and(|port| ACCOUNTING_PORTS.contains(&port));
    let payload_bytes =
        u16_at(udp, 4).map_or(0, |length| usize::from(length).saturating_sub(UDP_HEADER_BYTES));
    let fills_datagram = u16_at(udp, UDP_HEADER_BYTES + 2).map(usize::from) == Some(payload_bytes);
    (HEADER_BYTES..=PACKET_BYTES_MAX).contains(&payload_bytes)
        && match udp.get(UDP_HEADER_BYTES) {
            Some(&code) => code == code::ACCOUNTING_REQUEST && (is_usual_port || fills_datagram),
            None => is_usual_port,
        }
}

impl Capture {
    fn next_place(&self) -> Place {
        Place::Frame(self.frames + 1)
    }

    fn add(
        &mut self,
        reader: &mut Reader,
        link_type: u32,
        wall_ms: Option<u64>,
        frame: &[u8],
    ) -> Result<(), Stop> {
        let place = self.next_place();
        self.frames += 1;
        let link = Link::of(link_type);
        if link.is_none() && self.unknown_links.insert(link_type as u16) {
            let cause = format!("frames of link type {link_type} cannot be read");
            return reader.emit(Err(place.fault(cause)));
        }
        let Some(packet) = link.and_then(|link| link.ip_packet(frame)) else {
            reader.notes.others += 1;
            return Ok(());
        };
        let mut whole = None;
        if let Some(fragment) = &packet.fragment {
            let now_ms = wall_ms.unwrap_or(0);
            self.expire(reader, Some(now_ms))?;
            let transport = network::skip_extensions(packet.protocol, packet.payload);
            let is_wanted =
                fragment.offset == 0 && matches!(transport, Some((UDP, udp)) if is_request(udp));
            whole = self.fragments.add(&packet, fragment, now_ms, is_wanted.then_some(self.frames));
            if whole.is_none() {
                return Ok(());
            }
        }
        let payload = whole.as_deref().unwrap_or(packet.payload);
        let item = match network::skip_extensions(packet.protocol, payload) {
            Some((UDP, udp)) => request(place, packet.source, udp, packet.is_cut),
            Some((TCP, tcp)) => {
                let is_radius = u16_at(tcp, 2).is_some_and(|port| STREAM_PORTS.contains(&port));
                reader.notes.stream_frames += u64::from(is_radius);
                None
            }
            _ => None,
        };
        reader.notes.others += u64::from(item.is_none());
        item.map_or(Ok(()), |item| reader.emit(item.map(|entry| Entry { wall_ms, ..entry })))
    }

    fn expire(&mut self, reader: &mut Reader, wall_ms: Option<u64>) -> Result<(), Stop> {
        while let Some(frame) = self.fragments.expire(wall_ms) {
            let cause = "the capture lacks a fragment of this request, or the end of one; \
                a filter on the port keeps only the first";
            reader.emit(Err(Place::Frame(frame).fault(cause)))?;
        }
        Ok(())
    }
}

/// `None` for other traffic.
fn request(place: Place, source: IpAddr, udp: &[u8], is_cut: bool) -> Option<Result<Entry, Fault>> {
    let source = SocketAddr::new(source, u16_at(udp, 0)?);
    let length = usize::from(u16_at(udp, 4)?).min(udp.len());
    let is_accounting = |packet: Packet| {
        packet.code() == code::ACCOUNTING_REQUEST
            && packet.attributes().first(attr::ACCT_STATUS_TYPE).is_some()
    };
    match Packet::parse(udp.get(UDP_HEADER_BYTES..length).unwrap_or_default()) {
        Ok(packet) if is_request(udp) || is_accounting(packet) => {
            Some(Ok(Entry { source: Some(source), ..Entry::new(place, packet.bytes().into()) }))
        }
        Err(cause) if is_request(udp) => Some(Err(place.fault(match is_cut {
            true => "the capture kept only the start of this request; capture with -s 0".into(),
            false => format!("the request from {source} is malformed: {cause}"),
        }))),
        _ => None,
    }
}
