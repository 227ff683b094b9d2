//! Made-up data.

use std::fmt;
use std::ops::RangeInclusive;

use fake::Fake as _;
use fake::faker::{lorem, name};
use fake::rand::SeedableRng;
use fake::rand::rngs::StdRng;
use jiff::civil::Date;
use jiff::{SignedDuration, Timestamp};

use crate::Uuid;

/// Made-up data, which is the same for the same seed as long as `Cargo.lock` is.
///
/// ```
/// use reactor_data::Fake;
///
/// let mut fake = Fake::new(7);
/// let (name, email, age) = (fake.name(), fake.email(), fake.number(18..=90));
/// assert_eq!(name, Fake::new(7).name());
/// ```
///
/// # Panics
///
/// Where it is given an empty range, or nothing to pick from.
pub struct Fake {
    random: StdRng,
    emails: u64,
}

impl Fake {
    /// The start of the series for `seed`.
    pub fn new(seed: u64) -> Self {
        Self {
            random: StdRng::seed_from_u64(seed),
            emails: 0,
        }
    }

    /// A first and a last name.
    pub fn name(&mut self) -> String {
        name::en::Name().fake_with_rng(&mut self.random)
    }

    /// An address at example.com, which differs from all before it in the series.
    pub fn email(&mut self) -> String {
        self.emails += 1;
        let name = self
            .name()
            .to_lowercase()
            .replace(' ', ".")
            .replace(|it: char| !it.is_ascii_lowercase() && it != '.', "");
        format!("{name}{}@example.com", self.emails)
    }

    /// So many words of filler text.
    pub fn words(&mut self, count: usize) -> String {
        let word = |_| lorem::en::Word().fake_with_rng::<&str, _>(&mut self.random);
        Vec::from_iter((0..count).map(word)).join(" ")
    }

    /// So many sentences of filler text.
    pub fn sentences(&mut self, count: usize) -> String {
        let sentence = |_| {
            let mut text: String = lorem::en::Sentence(5..13).fake_with_rng(&mut self.random);
            text.get_mut(..1).map(str::make_ascii_uppercase);
            text
        };
        Vec::from_iter((0..count).map(sentence)).join(" ")
    }

    /// A whole number.
    pub fn number(&mut self, range: RangeInclusive<i64>) -> i64 {
        range.fake_with_rng(&mut self.random)
    }

    /// One of `choices`.
    pub fn pick<'c, T>(&mut self, choices: &'c [T]) -> &'c T {
        &choices[self.number(0..=choices.len() as i64 - 1) as usize]
    }

    /// A date.
    pub fn date(&mut self, range: RangeInclusive<Date>) -> Date {
        let days = self.number(0..=range.end().duration_since(*range.start()).as_hours() / 24);
        *range.start() + SignedDuration::from_hours(days * 24)
    }

    /// A moment.
    pub fn timestamp(&mut self, range: RangeInclusive<Timestamp>) -> Timestamp {
        let seconds = self.number(0..=range.end().duration_since(*range.start()).as_secs());
        *range.start() + SignedDuration::from_secs(seconds)
    }

    /// A UUID of version 4.
    pub fn uuid(&mut self) -> Uuid {
        uuid::Builder::from_random_bytes(std::array::from_fn(|_| self.number(0..=255) as u8))
            .into_uuid()
    }
}

impl fmt::Debug for Fake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fake").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn a_seed_gives_one_series_within_its_bounds() {
        let days = date(2024, 2, 28)..=date(2024, 3, 1);
        let series = |seed| {
            let mut fake = Fake::new(seed);
            Vec::from_iter((0..500).map(|_| {
                (
                    fake.email(),
                    fake.date(days.clone()),
                    fake.words(3),
                    fake.name(),
                    fake.sentences(2),
                    fake.uuid(),
                )
            }))
        };
        let all = series(1);
        assert!(all == series(1) && all != series(2));
        assert_eq!(
            std::collections::BTreeSet::from_iter(all.iter().map(|it| &it.0)).len(),
            500
        );
        assert_eq!(
            Vec::from_iter(std::collections::BTreeSet::from_iter(
                all.iter().map(|it| it.1)
            )),
            [*days.start(), date(2024, 2, 29), *days.end()]
        );
        assert!(all.iter().all(|it| it.2.split(' ').count() == 3));
    }
}
