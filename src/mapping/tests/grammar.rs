//! What the standards ask of any ACR from the default mapping. The fuzz targets share this.

use super::wire::{Avp, M, Message, decode_avps};

/// RFC 4005 §9.4.
pub const FORBIDDEN: [u32; 12] = [3, 26, 29, 40, 42, 43, 47, 48, 49, 52, 53, 80];
pub const PASSWORDS: [u32; 4] = [2, 3, 69, 70];

/// The attributes that RFC 4005 copies into an AVP with the M bit, by the AVP's type.
pub const TEXT: &[u32] = &[1, 11, 19, 20, 22, 30, 31, 32, 50, 77, 87, 99];
pub const OCTETS: &[u32] = &[25, 34, 35, 36, 44, 63, 68, 88, 100];
pub const IPV4: &[u32] = &[4, 8, 9, 14];
pub const IPV6: &[u32] = &[95, 98];
pub const PREFIX: &[u32] = &[97, 123];
pub const UNSIGNED32: &[u32] = &[5, 12, 16, 27, 28, 41, 46, 51, 62, 85, 86];
pub const UNSIGNED64: &[u32] = &[96];
pub const ENUMERATED: &[u32] = &[6, 7, 10, 13, 15, 45, 61];
pub const REPEATABLE: &[u32] = &[11, 14, 22, 25, 77, 97, 98, 99, 123];

fn check_data(avp: &Avp) {
    let is_among = |lists: &[&[u32]]| lists.iter().any(|list| list.contains(&avp.code));
    let data = &avp.data[..];
    let is_sound = if avp.vendor != 0 {
        avp.flags & M == 0 && !data.is_empty()
    } else if is_among(&[TEXT, &[66, 67, 90, 91]]) {
        !data.is_empty() && str::from_utf8(data).is_ok() && !data.contains(&0)
    } else if is_among(&[IPV4, UNSIGNED32, ENUMERATED, &[55, 64, 65, 83, 295, 408]]) {
        data.len() == 4
    } else if is_among(&[UNSIGNED64, &[363, 364, 365, 366]]) {
        data.len() == 8
    } else if is_among(&[IPV6, &[168, 169]]) {
        data.len() == 16
    } else if is_among(&[PREFIX]) {
        (2..=18).contains(&data.len()) && data[1] <= 128
    } else {
        !data.is_empty() && !is_among(&[&FORBIDDEN, &PASSWORDS, &[0, 33]])
    };
    assert!(is_sound, "{avp:?}");
}

/// RFC 4005 §7.1.
fn check_tunneling(members: &[Avp]) {
    members.iter().for_each(check_data);
    let count = |code| members.iter().filter(|member| member.code == code).count();
    assert_eq!([64, 65, 66, 67].map(count), [1; 4], "{members:?}");
    assert!(members.iter().all(|member| count(member.code) == 1), "{members:?}");
}

pub fn check_acr(acr: &Message) {
    assert_eq!((acr.flags & !0x10, acr.command, acr.application), (0xc0, 271, 3));
    let codes: Vec<_> = acr.avps.iter().filter(|a| a.vendor == 0).map(|a| a.code).collect();
    assert_eq!(codes[..7], [263, 264, 296, 283, 480, 485, 259]);
    for avp in &acr.avps[7..] {
        check_data(avp);
        if (avp.vendor, avp.code) == (0, 401) {
            check_tunneling(&decode_avps(&avp.data));
        } else if avp.flags & M != 0 && !REPEATABLE.contains(&avp.code) {
            assert_eq!(codes.iter().filter(|&&code| code == avp.code).count(), 1, "{avp:?}");
        }
    }
}
