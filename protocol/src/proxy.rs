//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client of a connection.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::syntax;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The longest version 1 line that the specification allows.
const V1_MAX_LEN: usize = 107;

/// A complete header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Bytes of input that the header takes up; at most 65,551.
    pub len: usize,
    /// The client, unless the balancer speaks for itself or does not know.
    pub source: Option<SocketAddr>,
}

/// Parses the header at the start of `input`. `Ok(None)` means that it is incomplete.
pub fn parse(input: &[u8]) -> Result<Option<Header>, &'static str> {
    let begins = |signature: &[u8]| input.iter().zip(signature).all(|(a, b)| a == b);
    if begins(V2_SIGNATURE) {
        version_2(input)
    } else if begins(V1_SIGNATURE) {
        version_1(input)
    } else {
        Err("the connection does not begin with a PROXY protocol header")
    }
}

fn version_1(input: &[u8]) -> Result<Option<Header>, &'static str> {
    const INVALID: &str = "invalid PROXY protocol version 1 line";
    let window = &input[..input.len().min(V1_MAX_LEN)];
    let Some(end) = memchr::memchr(b'\n', window) else {
        return (window.len() < V1_MAX_LEN).then_some(None).ok_or(INVALID);
    };
    let line = window[..end].strip_suffix(b"\r").ok_or(INVALID)?;
    let mut words = line.split(|&byte| byte == b' ').skip(1);
    let source = match words.next().unwrap_or_default() {
        b"UNKNOWN" => None,
        family @ (b"TCP4" | b"TCP6") => Some(endpoints(family, words).ok_or(INVALID)?),
        _ => return Err(INVALID),
    };
    let len = end + 1;
    Ok(Some(Header { len, source }))
}

/// Reads `source destination source-port destination-port`, and returns the source.
fn endpoints<'a>(family: &[u8], mut words: impl Iterator<Item = &'a [u8]>) -> Option<SocketAddr> {
    let address = |word: &[u8]| {
        let ip: IpAddr = std::str::from_utf8(word).ok()?.parse().ok()?;
        (ip.is_ipv4() == (family == b"TCP4")).then_some(ip)
    };
    let port = |word| u16::try_from(syntax::decimal(word)?).ok();
    let (source, _) = (address(words.next()?)?, address(words.next()?)?);
    let (source_port, _) = (port(words.next()?)?, port(words.next()?)?);
    (words.next().is_none()).then_some(SocketAddr::new(source, source_port))
}

fn version_2(input: &[u8]) -> Result<Option<Header>, &'static str> {
    const INVALID: &str = "invalid PROXY protocol version 2 header";
    let Some(&[command, family, high, low]) = input.get(12..16) else {
        return Ok(None);
    };
    let len = 16 + usize::from(u16::from_be_bytes([high, low]));
    if !matches!(command, 0x20 | 0x21) {
        return Err(INVALID);
    }
    let Some(block) = input.get(16..len) else {
        return Ok(None);
    };
    let source = match (command, family) {
        // LOCAL, as in health checks; or a family that has no IP address.
        (0x20, _) | (_, 0x00 | 0x31 | 0x32) => None,
        (_, 0x11 | 0x12) => Some(source::<4, Ipv4Addr>(block).ok_or(INVALID)?),
        (_, 0x21 | 0x22) => Some(source::<16, Ipv6Addr>(block).ok_or(INVALID)?),
        _ => return Err(INVALID),
    };
    Ok(Some(Header { len, source }))
}

/// Reads two addresses and two ports. Any TLVs behind them are of no use to us.
fn source<const N: usize, Ip: From<[u8; N]> + Into<IpAddr>>(block: &[u8]) -> Option<SocketAddr> {
    let &[high, low, _, _] = block.get(2 * N..)?.first_chunk()?;
    let ip = Ip::from(*block.first_chunk()?).into();
    Some(SocketAddr::new(ip, u16::from_be_bytes([high, low])))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn v2(rest: &[u8]) -> Vec<u8> {
        [V2_SIGNATURE, rest].concat()
    }

    #[test]
    fn valid_headers_are_incomplete_until_their_last_byte() {
        let six = [&b"\x21\x21\0\x24"[..], &[0; 15], &[1; 17], b"\0\x07\0\x50"].concat();
        for (header, source) in [
            (b"PROXY TCP4 1.2.3.4 5.6.7.8 9 80\r\n".to_vec(), "1.2.3.4:9"),
            (b"PROXY TCP6 ::1 ::2 7 80\r\n".to_vec(), "[::1]:7"),
            (b"PROXY UNKNOWN whatever\r\n".to_vec(), ""),
            (
                v2(b"\x21\x11\0\x0f\x01\x02\x03\x04abcd\0\x09\0\x50\x04\0\0"),
                "1.2.3.4:9",
            ),
            (v2(&six), "[::1]:7"),
            (v2(b"\x20\0\0\0"), ""),
        ] {
            let (len, source) = (header.len(), source.parse().ok());
            assert!((0..len).all(|cut| parse(&header[..cut]) == Ok(None)));
            let followed = [&header[..], b"GET"].concat();
            assert_eq!(parse(&followed), Ok(Some(Header { len, source })));
        }
    }

    #[test]
    fn invalid_headers() {
        for header in [
            b"GET / HTTP/1.1\r\n".to_vec(),
            b"PROXY TCP4 ::1 ::2 7 80\r\n".to_vec(),
            b"PROXY TCP4 1.2.3.4 5.6.7.8 65536 80\r\n".to_vec(),
            b"PROXY TCP4 1.2.3.4 5.6.7.8 1 80 x\r\n".to_vec(),
            b"PROXY UNKNOWN\n".to_vec(),
            [&b"PROXY "[..], &[b'x'; 101]].concat(),
            v2(b"\x31\x11\0\0"),
            v2(b"\x21\x11\0\x04abcd"),
        ] {
            assert!(parse(&header).is_err(), "{}", header.escape_ascii());
        }
    }
}
