//! `inet` and `cidr`: `network_out`.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::printer::Printer;
use super::{Base, require, whole};

const PGSQL_AF_INET: u8 = 2;
const PGSQL_AF_INET6: u8 = 3;

impl Printer {
    pub fn network(&mut self, base: Base, datum: &[u8]) -> Option<()> {
        let (&[family, bits], address) = datum.split_first_chunk()?;
        match family {
            PGSQL_AF_INET => write!(self, "{}", Ipv4Addr::from(whole::<[u8; 4]>(address)?)),
            PGSQL_AF_INET6 => match Ipv6Addr::from(whole::<[u8; 16]>(address)?) {
                // The server still has the notation for an IPv4-compatible address.
                address if matches!(address.segments(), [0, 0, 0, 0, 0, 0, 1..=u16::MAX, _]) => {
                    write!(self, "::{}", address.to_ipv4()?);
                }
                address => write!(self, "{address}"),
            },
            _ => return None,
        }
        if base == Base::Cidr || usize::from(bits) != address.len() * 8 {
            write!(self, "/{bits}");
        }
        require(usize::from(bits) <= address.len() * 8)
    }
}
