//! Finding the client that an address belongs to: the longest prefix wins.

use std::net::IpAddr;

use foldhash::HashMap;
use ipnet::IpNet;
use smallvec::SmallVec;

/// A look-up costs one hash probe for each prefix length in use, however many clients there are.
#[derive(Default, Debug)]
pub struct PrefixTable {
    /// Of IPv4 and of IPv6, longest first.
    lengths: [Vec<u8>; 2],
    owners: HashMap<IpNet, SmallVec<[usize; 1]>>,
}

impl PrefixTable {
    pub fn insert(&mut self, prefix: IpNet, owner: usize) {
        let lengths = &mut self.lengths[usize::from(prefix.addr().is_ipv6())];
        let length = prefix.prefix_len();
        if let Err(at) = lengths.binary_search_by(|known| length.cmp(known)) {
            lengths.insert(at, length);
        }
        self.owners.entry(prefix.trunc()).or_default().push(owner);
    }

    /// The owners of the longest prefix that covers the address.
    pub fn find(&self, address: IpAddr) -> &[usize] {
        let address = address.to_canonical();
        (self.lengths[usize::from(address.is_ipv6())].iter())
            .filter_map(|&length| IpNet::new(address, length).ok())
            .find_map(|prefix| self.owners.get(&prefix.trunc()))
            .map_or(&[], |owners| owners)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_prefix_wins_in_each_family() {
        let mut table = PrefixTable::default();
        for (owner, prefix) in
            ["10.0.0.0/8", "10.1.2.3/32", "10.1.0.0/16", "2001:db8::/32"].iter().enumerate()
        {
            table.insert(prefix.parse().unwrap(), owner);
        }
        let find = |address: &str| table.find(address.parse().unwrap()).first().copied();
        assert_eq!(find("10.9.9.9"), Some(0));
        assert_eq!(find("10.1.2.3"), Some(1));
        assert_eq!(find("::ffff:10.1.2.4"), Some(2));
        assert_eq!(find("2001:db8::1"), Some(3));
        assert_eq!(find("11.0.0.1"), None);
        assert_eq!(find("a00::1"), None);
    }
}
