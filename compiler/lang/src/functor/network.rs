//! Whether an IP address lies in a block.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::{Failure, text};
use crate::Value;

/// An IPv4 address and its IPv4-mapped form are one address. A block with no length is one address.
pub(super) fn in_cidr(address: &Value, block: &Value) -> Result<bool, Failure> {
    let written = text::of(block);
    let parsed = written.parse::<IpNet>().or_else(|_| written.parse::<IpAddr>().map(IpNet::from));
    let block =
        parsed.map_err(|_| Failure::not_a("a CIDR block, such as \"10.0.0.0/8\"", block))?;
    let address = read(address).ok_or_else(|| Failure::not_a("an IP address", address))?;
    Ok(match (address.to_canonical(), block) {
        (IpAddr::V4(address), IpNet::V6(block)) => {
            block.prefix_len() >= 96 && block.contains(&address.to_ipv6_mapped())
        }
        (address, block) => block.contains(&address),
    })
}

/// A number is the 32 bits of an IPv4 address, signed or not.
fn read(address: &Value) -> Option<IpAddr> {
    match address {
        Value::Str(text) => text.parse().ok(),
        &Value::Int(number) => {
            let bits = u32::try_from(number).or(i32::try_from(number).map(i32::cast_unsigned));
            Some(Ipv4Addr::from_bits(bits.ok()?).into())
        }
        _ => None,
    }
}
