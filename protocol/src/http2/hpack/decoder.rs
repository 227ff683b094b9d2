//! Field blocks to fields (RFC 7541 §6).

use super::dynamic_table::DynamicTable;
use super::{TABLE_SIZE, static_table};
use crate::message::{Class, DecodeError, Field, integer, string};

/// Decodes the field blocks of one connection, in the order in which they were sent.
///
/// Each field is checked once, when its text arrives, and the table keeps the verdict. A field
/// that is sent as an index therefore costs the same however long it is.
#[derive(Debug)]
pub struct Decoder {
    table: DynamicTable<Class>,
    /// Room for Huffman-decoded text.
    name: Vec<u8>,
    value: Vec<u8>,
}

impl Default for Decoder {
    fn default() -> Self {
        Self {
            table: DynamicTable::new(),
            name: Vec::new(),
            value: Vec::new(),
        }
    }
}

impl Decoder {
    /// Passes each field of a whole `block` to `emit`.
    #[inline]
    pub fn decode(
        &mut self,
        mut block: &[u8],
        mut emit: impl FnMut(Field<'_>),
    ) -> Result<(), DecodeError> {
        let classes = &*static_table::CLASSES;
        // §4.2: size updates come only at the start of a block.
        while let Some(0x20..0x40) = block.first() {
            let size = integer::decode(&mut block, 5)?;
            if size > TABLE_SIZE {
                return Err(DecodeError::TableTooLarge);
            }
            self.table.set_max_size(size);
        }
        while let Some(&first) = block.first() {
            let field = match first {
                0x80.. => look_up(&self.table, classes, integer::decode(&mut block, 7)?)?,
                0x40.. => self.literal_to_index(&mut block)?,
                0x20.. => return Err(DecodeError::LateSizeUpdate),
                _ => self.literal(&mut block)?,
            };
            emit(field);
        }
        Ok(())
    }

    /// Gives back the memory that is only needed while a block is decoded.
    pub fn shrink(&mut self) {
        self.name = Vec::new();
        self.value = Vec::new();
        self.table.shrink();
    }

    /// §6.2.1
    fn literal_to_index<'a, 'b: 'a>(
        &'a mut self,
        block: &mut &'b [u8],
    ) -> Result<Field<'a>, DecodeError> {
        let (name, class) = match integer::decode(block, 6)? {
            0 => {
                let name = string::decode(block, 7, &mut self.name)?;
                (name, Class::of_name(name))
            }
            index => {
                // §4.4: the insertion may evict the very entry that the name comes from.
                let known = look_up(&self.table, &static_table::CLASSES, index)?;
                let name = string::room(&mut self.name, known.name.len());
                name.copy_from_slice(known.name);
                (&*name, known.class)
            }
        };
        let value = string::decode(block, 7, &mut self.value)?;
        let class = class.with_value(value);
        self.table.insert(name, value, class);
        Ok(Field { name, value, class })
    }

    /// §6.2.2 and §6.2.3
    fn literal<'a, 'b: 'a>(&'a mut self, block: &mut &'b [u8]) -> Result<Field<'a>, DecodeError> {
        let (name, class) = match integer::decode(block, 4)? {
            0 => {
                let name = string::decode(block, 7, &mut self.name)?;
                (name, Class::of_name(name))
            }
            index => {
                let known = look_up(&self.table, &static_table::CLASSES, index)?;
                (known.name, known.class)
            }
        };
        let value = string::decode(block, 7, &mut self.value)?;
        Ok(Field {
            name,
            value,
            class: class.with_value(value),
        })
    }
}

/// §2.3.3: one run of indices covers the static table and then the dynamic one.
#[inline]
fn look_up<'a>(
    table: &'a DynamicTable<Class>,
    classes: &[Class; static_table::LEN],
    index: usize,
) -> Result<Field<'a>, DecodeError> {
    let (name, value, class) = match index {
        0 => return Err(DecodeError::UnknownIndex),
        1..=static_table::LEN => {
            let (name, value) = static_table::ENTRIES[index - 1];
            (name, value, classes[index - 1])
        }
        _ => table
            .get(index - static_table::LEN - 1)
            .ok_or(DecodeError::UnknownIndex)?,
    };
    Ok(Field { name, value, class })
}
