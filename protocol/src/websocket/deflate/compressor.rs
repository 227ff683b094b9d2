//! Compresses outgoing messages (RFC 7692 §7.2.1).

use flate2::{Compress, Compression, FlushCompress};

use super::{Agreement, MAX_WINDOW_BITS, MIN_WINDOW_BITS, TAIL, Workspace};

/// Deflaters that a thread keeps: enough for each window size that clients can ask for.
const MAX_SPARE: usize = 8;

/// The sending side of one connection.
pub struct Compressor {
    level: u8,
    window_bits: u8,
    keeps_context: bool,
    /// Made for the first message, if context is kept.
    own: Option<Box<Compress>>,
}

impl Compressor {
    /// `None` if the agreed window is too small for zlib. Messages then go out as they are, which
    /// §6 allows.
    pub fn new(terms: Agreement, level: u8) -> Option<Self> {
        (terms.server_window_bits >= MIN_WINDOW_BITS).then_some(Self {
            level: level.min(9),
            window_bits: terms.server_window_bits,
            keeps_context: terms.server_keeps_context,
            own: None,
        })
    }

    /// Whether the output of any compressor for which this holds can stand in for this one's.
    pub fn is_interchangeable(&self) -> bool {
        !self.keeps_context && self.window_bits == MAX_WINDOW_BITS
    }

    /// The payload of the frame that carries `piece`, which must not be empty. Without context
    /// takeover each piece is compressed on its own, so no state is held between them.
    pub fn compress<'a>(
        &mut self,
        mut piece: &[u8],
        is_last: bool,
        workspace: &'a mut Workspace,
    ) -> Result<&'a [u8], flate2::CompressError> {
        let key = (self.level, self.window_bits);
        let deflater = match self.keeps_context {
            true => self.own.get_or_insert_with(|| Box::new(deflater(key))),
            false => borrow(&mut workspace.deflaters, key),
        };
        let out = &mut workspace.deflated;
        out.clear();
        loop {
            out.reserve(piece.len() + piece.len() / 4 + 64);
            let before = deflater.total_in();
            deflater.compress_vec(piece, out, FlushCompress::Sync)?;
            piece = &piece[(deflater.total_in() - before) as usize..];
            // The flush is complete once it leaves room unused.
            if piece.is_empty() && out.len() < out.capacity() {
                break;
            }
        }
        Ok(out.strip_suffix(&TAIL).filter(|_| is_last).unwrap_or(out))
    }
}

fn borrow(spare: &mut Vec<((u8, u8), Compress)>, key: (u8, u8)) -> &mut Compress {
    let index = spare.iter().position(|(other, _)| *other == key);
    let index = index.unwrap_or_else(|| {
        if spare.len() == MAX_SPARE {
            spare.remove(0);
        }
        spare.push((key, deflater(key)));
        spare.len() - 1
    });
    let (_, deflater) = &mut spare[index];
    deflater.reset();
    deflater
}

fn deflater((level, window_bits): (u8, u8)) -> Compress {
    Compress::new_with_window_bits(Compression::new(level.into()), false, window_bits)
}
