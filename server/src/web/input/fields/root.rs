//! Reads all the fields as a struct, a map or a list of pairs.

use serde::de::value::SeqDeserializer;
use serde::de::{Deserializer, Expected, Visitor};

use super::Fields;
use super::fault::{Attempt, Fault};
use super::tree::{self, Entry, Node};
use super::value::{Members, Value};

pub(super) struct Root<'a, 'f>(pub(super) &'f Fields, pub(super) &'a Attempt<'f>);

impl<'f> Deserializer<'f> for Root<'_, 'f> {
    type Error = Fault;

    /// The keys of a map are the names as they were sent, if its values allow that. A struct with
    /// a flattened part does not list its fields, and so is offered each name both ways.
    fn deserialize_any<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        let Self(fields, attempt) = self;
        let expected = (&visitor as &dyn Expected).to_string();
        let is_struct = expected.starts_with("struct ") || expected.contains(" enum ");
        attempt.is_struct.set(is_struct);
        let mut members = tree::members(fields, |_| is_struct == attempt.is_second_choice);
        if is_struct && !attempt.is_second_choice {
            let literal = tree::members(fields, |_| true).into_iter();
            members.extend(literal.filter(|(name, _)| !tree::split(name).1.is_empty()));
        }
        visitor.visit_map(Members::new(members, attempt))
    }

    fn deserialize_struct<V: Visitor<'f>>(
        self,
        _: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let members = tree::members(self.0, |name| names.contains(&name));
        visitor.visit_map(Members::new(members, self.1))
    }

    fn deserialize_seq<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        let pairs = self.0.iter().map(|(name, value)| {
            let half = |value| {
                Value::new(
                    Node(vec![Entry {
                        name,
                        rest: "",
                        value,
                    }]),
                    self.1,
                )
            };
            SeqDeserializer::new([name, value].map(half).into_iter())
        });
        SeqDeserializer::new(pairs).deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.0.is_empty() {
            true => visitor.visit_none(),
            false => visitor.visit_some(self),
        }
    }

    fn deserialize_unit<V: Visitor<'f>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'f>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        <V: Visitor<'f>>
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit_struct tuple tuple_struct map enum identifier ignored_any
    }
}
