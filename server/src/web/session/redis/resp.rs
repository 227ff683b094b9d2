//! As much of the Redis protocol, RESP2, as sessions need.

use reactor_protocol::syntax;

use crate::io::Buffer;

/// Far above any session. Something that sends more is not the store that we wrote to.
const MAX_STRING: u64 = 64 << 20;
const MAX_LINE: usize = 4096;

#[derive(Debug, PartialEq)]
pub(super) enum Reply {
    Done,
    Refused(String),
    Integer(u64),
    Bytes(Vec<u8>),
    Nil,
}

pub(super) fn encode(command: &[impl AsRef<[u8]>], into: &mut Buffer) {
    into.extend(format!("*{}\r\n", command.len()).as_bytes());
    for word in command.iter().map(AsRef::as_ref) {
        into.extend(format!("${}\r\n", word.len()).as_bytes());
        into.extend(word);
        into.extend(b"\r\n");
    }
}

/// Takes the first reply off `input`, if all of it is there.
pub(super) fn decode(input: &mut Buffer) -> Result<Option<Reply>, &'static str> {
    const INVALID: &str = "the reply is not in the Redis protocol";
    let Some(end) = memchr::memmem::find(&input[..input.len().min(MAX_LINE)], b"\r\n") else {
        return if input.len() < MAX_LINE {
            Ok(None)
        } else {
            Err(INVALID)
        };
    };
    let mut used = end + 2;
    let reply = match &input[..end] {
        [b'+', ..] => Reply::Done,
        [b'-', message @ ..] => Reply::Refused(String::from_utf8_lossy(message).into()),
        [b':', digits @ ..] => Reply::Integer(syntax::decimal(digits).ok_or(INVALID)?),
        b"$-1" => Reply::Nil,
        [b'$', digits @ ..] => {
            let len = syntax::decimal(digits).filter(|&len| len <= MAX_STRING);
            let len = len.ok_or(INVALID)? as usize;
            let Some(string) = input.get(used..used + len + 2) else {
                return Ok(None);
            };
            used += string.len();
            Reply::Bytes(string.strip_suffix(b"\r\n").ok_or(INVALID)?.into())
        }
        _ => return Err(INVALID),
    };
    input.consume(used);
    Ok(Some(reply))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_arrive_a_byte_at_a_time() {
        let (mut input, mut replies) = (Buffer::default(), Vec::new());
        for byte in b"+OK\r\n$4\r\na\r\nb\r\n$-1\r\n:1\r\n-NOAUTH\r\n" {
            input.extend(&[*byte]);
            replies.extend(decode(&mut input).unwrap());
        }
        let (bytes, refused) = (
            Reply::Bytes(b"a\r\nb".into()),
            Reply::Refused("NOAUTH".into()),
        );
        assert_eq!(
            replies,
            [Reply::Done, bytes, Reply::Nil, Reply::Integer(1), refused]
        );
        for bad in ["HTTP/1.1 400\r\n", "$99999999999\r\n", "$1\r\nabc", "\r\n"] {
            assert!(
                decode(&mut Buffer::copy_of(bad.as_bytes())).is_err(),
                "{bad}"
            );
        }
    }
}
