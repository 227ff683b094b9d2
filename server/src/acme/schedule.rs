//! When to order. It is stored, so that a restart does not begin afresh. Times are in seconds since 1970.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::storage::Issued;

const MINUTE: i64 = 60;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;

/// The wait after each failure in a row. No hour has more than five tries, which is as many failed
/// validations as Let's Encrypt allows for a name.
const BACK_OFF: [i64; 7] = [
    10,
    2 * MINUTE,
    10 * MINUTE,
    30 * MINUTE,
    HOUR,
    3 * HOUR,
    6 * HOUR,
];
/// The longest that an authority can make us wait.
const MAX_WAIT: i64 = 7 * DAY;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Schedule {
    /// Orders in a row that have not succeeded, with any that is under way.
    pub(super) failures: u32,
    pub(super) error: Option<String>,
    /// No order is placed before this.
    pub(super) not_before: i64,
    /// The place in the list of challenges of the one to try first. It moves on with each failure.
    pub(super) challenge: usize,
    advice: Option<Advice>,
}

/// What the authority has said about renewing one certificate (RFC 9773).
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Advice {
    certificate: String,
    window: Option<(i64, i64)>,
    /// The moment that was drawn from the window.
    renew_at: Option<i64>,
    ask_at: i64,
}

impl Schedule {
    fn advice_on(&self, issued: &Issued) -> Option<&Advice> {
        self.advice
            .as_ref()
            .filter(|it| it.certificate == issued.id)
    }

    pub(super) fn order_at(&self, issued: Option<&Issued>, now: i64) -> i64 {
        let due = issued.map_or(0, |it| {
            let lifetime = it.not_after - it.not_before;
            let advised = self.advice_on(it).and_then(|it| it.renew_at);
            // Whatever the advice, there must be time left to try again.
            advised.map_or(it.not_after - lifetime / 3, |at| {
                at.min(it.not_after - lifetime / 10)
            })
        });
        // A later time than any that we set comes from a clock that was wrong.
        due.max(if self.not_before > now + MAX_WAIT {
            0
        } else {
            self.not_before
        })
    }

    /// When to ask for advice. There is none for a certificate that has expired.
    pub(super) fn ask_at(&self, issued: Option<&Issued>, now: i64) -> i64 {
        let live = issued.filter(|it| it.not_after > now);
        live.map_or(i64::MAX, |it| self.advice_on(it).map_or(0, |it| it.ask_at))
    }

    /// Counts an order as failed before it begins, so that a crash in it counts too.
    pub(super) fn begin(&mut self, now: i64) {
        self.failures = self.failures.saturating_add(1);
        self.challenge = self.challenge.wrapping_add(1);
        self.fail("the server stopped during the order".into(), None, now);
    }

    pub(super) fn fail(&mut self, error: String, retry_after: Option<Duration>, now: i64) {
        let step = BACK_OFF[(self.failures.saturating_sub(1) as usize).min(BACK_OFF.len() - 1)];
        (self.error, self.not_before) = (
            Some(error),
            now + step.max(seconds(retry_after).min(MAX_WAIT)),
        );
    }

    /// A certificate that seems due at once, as by a wrong clock, must not be ordered over and over.
    pub(super) fn succeed(&mut self, issued: &Issued, now: i64) {
        *self = Self {
            not_before: now + ((issued.not_after - issued.not_before) / 10).clamp(1, 12 * HOUR),
            challenge: self.challenge.wrapping_sub(1),
            ..Self::default()
        };
    }

    /// `info` is null if there is none. `chance` is from 0 to 1.
    pub(super) fn advise(
        &mut self,
        issued: &Issued,
        info: &Value,
        retry_after: Option<Duration>,
        chance: f64,
        now: i64,
    ) {
        let time = |key| {
            Some(
                OffsetDateTime::parse(info["suggestedWindow"][key].as_str()?, &Rfc3339)
                    .ok()?
                    .unix_timestamp(),
            )
        };
        let mut advice = self.advice_on(issued).cloned().unwrap_or_default();
        if let Some((start, end)) = time("start")
            .zip(time("end"))
            .filter(|it| it.0 < it.1 && Some(*it) != advice.window)
        {
            (advice.window, advice.renew_at) = (
                Some((start, end)),
                Some(start + ((end - start) as f64 * chance) as i64),
            );
        }
        let wait = retry_after.map_or(6 * HOUR, |it| seconds(Some(it)).clamp(MINUTE, DAY));
        (advice.certificate, advice.ask_at) = (issued.id.clone(), now + wait);
        self.advice = Some(advice);
    }
}

/// Rounded up, and with a second for the clock's own rounding.
fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(0, |it| it.as_secs().min(u32::MAX.into()) as i64 + 2)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn issued(id: &str) -> Issued {
        let made = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
        let key = crate::tls::certified(&made.cert, &made.signing_key).unwrap();
        Issued {
            key,
            not_before: 0,
            not_after: 90 * DAY,
            id: id.into(),
        }
    }

    #[test]
    fn a_crash_loop_orders_five_times_in_its_first_hour() {
        let (mut stored, mut orders) = (Schedule::default(), Vec::new());
        for now in 0..DAY {
            if stored.order_at(None, now) <= now {
                stored.begin(now);
                orders.push(now);
            }
        }
        assert!(
            orders.windows(6).all(|it| it[5] - it[0] > HOUR) && orders.len() == 10,
            "{orders:?}"
        );
    }

    #[test]
    fn the_authority_s_window_comes_before_two_thirds() {
        let (mut schedule, old) = (Schedule::default(), issued("old"));
        let window = |start, end| json!({"suggestedWindow": {"start": start, "end": end}});
        let mut advised = |info, chance| {
            schedule.advise(&old, &info, None, chance, 0);
            schedule.order_at(Some(&old), 0) / DAY
        };
        assert_eq!(advised(Value::Null, 0.0), 60);
        assert_eq!(
            advised(window("1970-01-21T00:00:00Z", "1970-01-11T00:00:00Z"), 0.5),
            60
        );
        let early = || window("1970-01-11T00:00:00Z", "1970-01-21T01:00:00.5+01:00");
        assert_eq!(
            [
                advised(early(), 0.5),
                advised(early(), 0.9),
                advised(Value::Null, 0.9)
            ],
            [15; 3]
        );
        assert_eq!(
            advised(window("1980-01-01T00:00:00Z", "1980-01-02T00:00:00Z"), 0.0),
            81
        );
        assert_eq!(
            [
                schedule.ask_at(Some(&old), 0),
                schedule.ask_at(Some(&issued("new")), 0)
            ],
            [6 * HOUR, 0]
        );
    }
}
