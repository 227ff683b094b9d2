//! Checks UTF-8 that arrives in pieces (RFC 6455 §8.1).

use super::Error;

/// Fails at the first byte that no continuation could make valid.
#[derive(Default)]
pub(super) struct Utf8 {
    /// The start of a character that the last piece cut short.
    partial: [u8; 4],
    len: u8,
}

impl Utf8 {
    #[inline]
    pub(super) fn check(&mut self, mut piece: &[u8], is_last: bool) -> Result<(), Error> {
        while self.len > 0
            && let Some((&byte, rest)) = piece.split_first()
        {
            self.partial[usize::from(self.len)] = byte;
            (self.len, piece) = (self.len + 1, rest);
            match str::from_utf8(&self.partial[..usize::from(self.len)]) {
                Ok(_) => self.len = 0,
                Err(error) if error.error_len().is_none() => {}
                Err(_) => return Err(Error::NotUtf8),
            }
        }
        if is_last {
            let is_valid = self.len == 0 && simdutf8::basic::from_utf8(piece).is_ok();
            return is_valid.then_some(()).ok_or(Error::NotUtf8);
        }
        match simdutf8::compat::from_utf8(piece) {
            Ok(_) => Ok(()),
            Err(error) if error.error_len().is_none() => {
                let partial = &piece[error.valid_up_to()..];
                self.partial[..partial.len()].copy_from_slice(partial);
                self.len = partial.len() as u8;
                Ok(())
            }
            Err(_) => Err(Error::NotUtf8),
        }
    }
}
