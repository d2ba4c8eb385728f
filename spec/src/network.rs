use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

/// A range of addresses, as in `192.168.0.0/16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Network {
    first: IpAddr,
    bits: u8,
}

impl Network {
    /// The one of this size that holds the address.
    #[doc(hidden)]
    pub fn around(address: IpAddr, bits: u8) -> Self {
        let first = match address {
            IpAddr::V4(address) => Ipv4Addr::from_bits(address.to_bits() & !u32::MAX.unbounded_shr(bits.into())).into(),
            IpAddr::V6(address) => {
                Ipv6Addr::from_bits(address.to_bits() & !u128::MAX.unbounded_shr(bits.into())).into()
            }
        };
        Self { first, bits }
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        Self::around(address, self.bits) == *self
    }

    /// The addresses that are in both. Two ranges either lie one within the other, or share no address.
    #[doc(hidden)]
    pub fn intersection(self, other: Self) -> Option<Self> {
        let (larger, smaller) = if self.bits <= other.bits { (self, other) } else { (other, self) };
        (larger.first.is_ipv4() == smaller.first.is_ipv4() && larger.contains(smaller.first)).then_some(smaller)
    }

    /// Returns the range that a text such as `192.168.1.5/2` stands for, if its address is not that range's first.
    pub(crate) fn with_host_bits(text: &str) -> Option<String> {
        let address: IpAddr = text.split_once('/')?.0.parse().ok()?;
        let Self { first, bits } = Self::parse(text).ok()?;
        (first != address).then(|| format!("{first}/{bits}"))
    }

    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let parse = || {
            let (address, bits) = text.split_once('/').map_or((text, None), |(address, bits)| (address, Some(bits)));
            let address: IpAddr = address.parse().ok()?;
            let most = if address.is_ipv4() { 32 } else { 128 };
            Some(Self::around(address, bits.map_or(Some(most), |bits| bits.parse().ok().filter(|bits| *bits <= most))?))
        };
        parse().ok_or_else(|| format!("expected an address, or a range such as 192.168.0.0/16, found `{text}`"))
    }
}
