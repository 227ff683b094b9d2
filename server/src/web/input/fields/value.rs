//! Reads what was sent under one name as whatever type is asked for.

use std::any::TypeId;
use std::num::NonZero;

use serde::de::value::{BorrowedStrDeserializer, SeqDeserializer};
use serde::de::{DeserializeSeed, Deserializer, Error, IntoDeserializer, MapAccess, Visitor};

use super::fault::{Attempt, Fault, Hint, text_of};
use super::tree::{self, Entry, MAX_DEPTH, Node};

pub(super) struct Value<'a, 'f> {
    node: Node<'f>,
    attempt: &'a Attempt<'f>,
    is_element: bool,
}

impl<'a, 'f> Value<'a, 'f> {
    pub(super) fn new(node: Node<'f>, attempt: &'a Attempt<'f>) -> Self {
        Self {
            node,
            attempt,
            is_element: false,
        }
    }

    fn fault(&self, message: impl std::fmt::Display) -> Fault {
        Fault::custom(message).at(self.node.place())
    }

    fn has(&self, hint: Hint) -> bool {
        self.attempt.has(self.node.place(), hint)
    }

    fn text(&self) -> Result<&'f str, Fault> {
        match self.node.0[..] {
            [
                Entry {
                    name,
                    rest: "",
                    value,
                },
            ] => Ok(text_of(name, value)),
            _ if self.node.is_leaf() => Err(self.fault("expected one value, and it is repeated")),
            _ => Err(self.fault("expected one value, without brackets after its name")),
        }
    }

    /// A checkbox that is ticked is sent beside the hidden field that stands for "no", before or
    /// after it. So one true value among them is enough.
    fn boolean(&self) -> Result<bool, Fault> {
        if !self.node.is_leaf() {
            self.text()?;
        }
        self.node.0.iter().try_fold(false, |so_far, entry| {
            match &*entry.value.to_ascii_lowercase() {
                "true" | "on" | "yes" | "1" => Ok(true),
                "false" | "off" | "no" | "0" => Ok(so_far),
                "" if self.node.0.len() > 1 => Ok(so_far),
                _ => Err(self.fault("expected true, on, yes or 1, or false, off, no or 0")),
            }
        })
    }

    fn check_depth(&self) -> Result<(), Fault> {
        match self.node.is_too_deep() {
            true => Err(self.fault(format_args!(
                "a name may have {MAX_DEPTH} pairs of brackets"
            ))),
            false => Ok(()),
        }
    }
}

macro_rules! numbers {
    ($($method:ident $visit:ident,)*) => {$(
        fn $method<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
            visitor.$visit(self.text()?.parse().map_err(|cause| self.fault(cause))?)
        }
    )*};
}

macro_rules! aliases {
    ($($target:ident: $($method:ident($($unused:ty),*))*;)*) => {$($(
        fn $method<V: Visitor<'f>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value, Fault> {
            self.$target(visitor)
        }
    )*)*};
}

impl<'f> Deserializer<'f> for Value<'_, 'f> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'f>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        if !self.is_element {
            self.attempt.buffered.borrow_mut().push(self.node.place());
        }
        let wants_list = self.has(Hint::List) && !self.is_element;
        let is_folded = self.attempt.folds_booleans && self.boolean().is_ok();
        let is_single = self.node.0.len() == 1 || is_folded || self.has(Hint::Boolean);
        if !self.node.is_leaf() && self.node.elements().is_none() {
            // It may well be a field that nobody wants, so a value beside the keys is no error.
            self.node.0.retain(|entry| !entry.rest.is_empty());
            return self.deserialize_map(visitor);
        } else if !self.node.is_leaf() || wants_list || !is_single {
            return self.deserialize_seq(visitor);
        }
        let is_typed = self.has(Hint::Number) || self.has(Hint::Boolean);
        match self.text() {
            Ok("") if is_typed || self.has(Hint::Optional) => visitor.visit_none(),
            _ if self.has(Hint::Boolean) => self.deserialize_bool(visitor),
            Ok(text) if is_typed && text.parse::<u64>().is_ok() => self.deserialize_u64(visitor),
            Ok(text) if is_typed && text.parse::<i64>().is_ok() => self.deserialize_i64(visitor),
            Ok(text) if is_typed && text.parse::<f64>().is_ok() => self.deserialize_f64(visitor),
            _ => visitor.visit_borrowed_str(text_of(self.node.0[0].name, self.node.0[0].value)),
        }
    }

    numbers! {
        deserialize_i8 visit_i8, deserialize_i16 visit_i16, deserialize_i32 visit_i32,
        deserialize_i64 visit_i64, deserialize_i128 visit_i128, deserialize_u8 visit_u8,
        deserialize_u16 visit_u16, deserialize_u32 visit_u32, deserialize_u64 visit_u64,
        deserialize_u128 visit_u128, deserialize_f32 visit_f32, deserialize_f64 visit_f64,
    }

    aliases! {
        deserialize_str: deserialize_string() deserialize_char() deserialize_identifier()
            deserialize_bytes() deserialize_byte_buf();
        deserialize_unit: deserialize_unit_struct(&'static str) deserialize_ignored_any();
        deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize);
        deserialize_map: deserialize_struct(&'static str, &'static [&'static str]);
    }

    fn deserialize_str<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_borrowed_str(self.text()?)
    }

    fn deserialize_bool<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(self.boolean()?)
    }

    fn deserialize_unit<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    /// An input that was left empty is `None`, unless the type takes the empty text.
    fn deserialize_option<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.text() {
            Ok("") if is_optional_number(typeid::of::<V::Value>()) || self.has(Hint::Optional) => {
                visitor.visit_none()
            }
            Ok(text @ "") => {
                (visitor.visit_some(self)).map_err(|fault| fault.with_remedy(text, Hint::Optional))
            }
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'f>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'f>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_enum(BorrowedStrDeserializer::new(self.text()?))
    }

    fn deserialize_seq<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.check_depth()?;
        if self.is_element && self.node.is_leaf() {
            return Err(self.fault("expected a list within a list, with further brackets"));
        }
        let elements = self.node.elements();
        let elements = elements.ok_or_else(|| self.fault("expected a list, with [] or numbers"))?;
        let values = elements.into_iter().map(|node| Self {
            node,
            attempt: self.attempt,
            is_element: true,
        });
        (SeqDeserializer::new(values).deserialize_any(visitor))
            .map_err(|it| it.at(self.node.place()))
    }

    fn deserialize_map<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.check_depth()?;
        let members = self.node.members();
        let members = members.ok_or_else(|| self.fault("expected names in brackets after it"))?;
        (visitor.visit_map(Members::new(members, self.attempt)))
            .map_err(|it| it.at(self.node.place()))
    }
}

impl<'f> IntoDeserializer<'f, Fault> for Value<'_, 'f> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// These are common enough to be known without a second attempt.
fn is_optional_number(id: TypeId) -> bool {
    macro_rules! among {
        ($($other:ty)*; $($integer:ty)*) => {
            [$(TypeId::of::<Option<$other>>(),)*
                $(TypeId::of::<Option<$integer>>(), TypeId::of::<Option<NonZero<$integer>>>(),)*]
        };
    }
    among!(bool f32 f64; i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize).contains(&id)
}

pub(super) struct Members<'a, 'f> {
    rest: std::vec::IntoIter<(&'f str, Node<'f>)>,
    next: Option<Node<'f>>,
    attempt: &'a Attempt<'f>,
}

impl<'a, 'f> Members<'a, 'f> {
    pub(super) fn new(mut members: tree::Members<'f>, attempt: &'a Attempt<'f>) -> Self {
        members.retain(|(_, node)| !attempt.left_out.contains(node.place()));
        Self {
            rest: members.into_iter(),
            next: None,
            attempt,
        }
    }
}

impl<'f> MapAccess<'f> for Members<'_, 'f> {
    type Error = Fault;

    fn next_key_seed<K: DeserializeSeed<'f>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Fault> {
        let Some((value, node)) = self.rest.next() else {
            return Ok(None);
        };
        let name = self.next.insert(node).place();
        let (key, unhinted) = (
            Node(vec![Entry {
                name,
                rest: "",
                value,
            }]),
            Attempt::default(),
        );
        let key = seed.deserialize(Value::new(key, &unhinted));
        key.map(Some).map_err(|fault| fault.at(name))
    }

    fn next_value_seed<V: DeserializeSeed<'f>>(&mut self, seed: V) -> Result<V::Value, Fault> {
        let node = self
            .next
            .take()
            .ok_or_else(|| Fault::custom("a value before its key"))?;
        let place = node.place();
        (seed.deserialize(Value::new(node, self.attempt))).map_err(|fault| fault.at(place))
    }
}
