//! Field blocks to fields (RFC 9204 §4.5).

use super::static_table::{CLASSES, ENTRIES};
use crate::message::{Class, DecodeError, Field, integer, string};

/// Room for Huffman-decoded text.
#[derive(Debug, Default)]
pub struct Decoder {
    name: Vec<u8>,
    value: Vec<u8>,
}

impl Decoder {
    /// Passes each field of a whole `block` to `emit`.
    #[inline]
    pub fn decode(
        &mut self,
        mut block: &[u8],
        mut emit: impl FnMut(Field<'_>),
    ) -> Result<(), DecodeError> {
        let (block, classes) = (&mut block, &*CLASSES);
        // §4.5.1: no insertion can be required, and the base cannot be below zero.
        if integer::decode_wide(block, 8)? != 0 || block.first().is_some_and(|it| it & 0x80 != 0) {
            return Err(DecodeError::NoDynamicTable);
        }
        integer::decode_wide(block, 7)?;
        let look_up = |block: &mut &[u8], bits| {
            let index = usize::try_from(integer::decode_wide(block, bits)?).unwrap_or(usize::MAX);
            let &(name, value) = ENTRIES.get(index).ok_or(DecodeError::UnknownIndex)?;
            Ok(Field {
                name,
                value,
                class: classes[index],
            })
        };
        while let Some(&first) = block.first() {
            let (name, class) = match first {
                // §4.5.2
                0xc0.. => {
                    emit(look_up(block, 6)?);
                    continue;
                }
                // §4.5.4
                0x50..0x60 | 0x70..0x80 => look_up(block, 4).map(|it| (it.name, it.class))?,
                // §4.5.6
                0x20..0x40 => {
                    string::decode(block, 3, &mut self.name).map(|it| (it, Class::of_name(it)))?
                }
                _ => return Err(DecodeError::NoDynamicTable),
            };
            let value = string::decode(block, 7, &mut self.value)?;
            emit(Field {
                name,
                value,
                class: class.with_value(value),
            });
        }
        Ok(())
    }
}
