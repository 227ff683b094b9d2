//! Any bytes on any streams read the same however they are split, and only safe fields pass.
#![no_main]

use reactor_fuzz::{Checked, LIMIT};
use reactor_protocol::http3::{Connection, Error, ErrorCode, Event, RequestStream, UniStream};

/// The most that the engine may ask its owner to keep.
const MAX_HELD: usize = 2048 + 16;

fn read(
    connection: &mut Connection,
    is_request: bool,
    wire: &[u8],
    step: usize,
    log: &mut Vec<u8>,
) -> Result<(), Error> {
    let (mut request, mut other, mut held) =
        (RequestStream::default(), UniStream::default(), Vec::new());
    let (mut promised, mut received) = (None, 0);
    for piece in wire.chunks(step) {
        held.extend(piece);
        let mut input = &held[..];
        if !is_request {
            connection.handle_unidirectional(&mut other, &mut input)?;
        }
        while is_request
            && let Some(event) =
                connection.handle_request(&mut request, &mut input, &mut Checked)?
        {
            match event {
                Event::Head(head) => promised = head.content_length,
                Event::Data(data) => {
                    received += data.len() as u64;
                    log.extend(data);
                }
                Event::Trailers => log.push(0),
            }
        }
        assert!(input.len() <= MAX_HELD);
        held.drain(..held.len() - input.len());
    }
    if is_request {
        request.handle_end(&held)?;
        assert_eq!(promised.unwrap_or(received), received);
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(bool, &[u8])>)| {
    let transcript = |step| {
        let mut connection = Connection::new(10_000, LIMIT as u32, &mut Vec::new());
        let each = input.1.iter().map(|&(is_request, wire)| {
            let mut log = Vec::new();
            let outcome = read(&mut connection, is_request, wire, step, &mut log);
            (log, outcome)
        });
        each.collect::<Vec<_>>()
    };
    let (whole, split) = (transcript(usize::MAX), transcript(usize::from(input.0) + 1));
    // Each piece of a body refills a budget, so that alone may run out at another point.
    let has_budget = |it: &(_, Result<(), Error>)| !matches!(it.1, Err(Error::Connection(error)) if error.code == ErrorCode::EXCESSIVE_LOAD);
    assert!(whole == split || !whole.iter().all(has_budget));
});
