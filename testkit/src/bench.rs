//! Compares the times of functions.

use std::fmt::Write;
use std::time::Duration;

/// The functions take turns, so that a change in the machine's speed falls on all of them.
#[doc(hidden)]
pub struct Bench {
    /// Calls of each that are not timed.
    pub warmup: usize,
    /// Calls that are timed together.
    pub calls: usize,
    pub iterations: usize,
    /// Each function's name, and its nanoseconds for a call in each iteration.
    rivals: Vec<(&'static str, Vec<f64>)>,
    rounds: usize,
}

#[derive(Debug, PartialEq)]
struct Figures {
    mean: f64,
    median: f64,
    deviation: f64,
    outliers: usize,
}

impl Bench {
    pub fn new(names: &[&'static str]) -> Self {
        Self {
            warmup: 100,
            calls: 1000,
            iterations: 20,
            rivals: names.iter().map(|&name| (name, Vec::new())).collect(),
            rounds: 0,
        }
    }

    /// Which function to call next, and how often.
    pub fn round(&self) -> Option<(usize, usize)> {
        assert!(
            self.calls > 0 && self.iterations > 0,
            "calls and iterations must be at least 1"
        );
        let (lap, which) = (
            self.rounds / self.rivals.len(),
            self.rounds % self.rivals.len(),
        );
        (lap <= self.iterations).then_some((which, if lap == 0 { self.warmup } else { self.calls }))
    }

    pub fn took(&mut self, time: Duration) {
        let count = self.rivals.len();
        if self.rounds >= count {
            self.rivals[self.rounds % count]
                .1
                .push(time.as_nanos() as f64 / self.calls as f64);
        }
        self.rounds += 1;
    }

    pub fn report(self) {
        let mut rows = Vec::from_iter(
            self.rivals
                .into_iter()
                .map(|(name, it)| (name, figures(it))),
        );
        rows.sort_by(|a, b| a.1.median.total_cmp(&b.1.median));
        let width = rows
            .iter()
            .map(|it| it.0.len())
            .fold("function".len(), usize::max);
        let mut table = format!(
            "place  {:width$}        mean      median   deviation  outliers",
            "function"
        );
        for (index, (name, it)) in rows.iter().enumerate() {
            let [mean, median, deviation] = [it.mean, it.median, it.deviation].map(time);
            let (place, outliers) = (index + 1, it.outliers);
            _ = write!(
                table,
                "\n{place:>5}  {name:width$}  {mean:>10}  {median:>10}  {deviation:>10}  {outliers:>8}"
            );
        }
        if cfg!(debug_assertions) {
            table += "\nThis is a debug build; for true figures add --release.";
        }
        crate::current::with(|tally| tally.notes.push(table));
    }
}

fn time(nanos: f64) -> String {
    match nanos {
        ..1e3 => format!("{nanos:.1} ns"),
        ..1e6 => format!("{:.2} µs", nanos / 1e3),
        _ => format!("{:.2} ms", nanos / 1e6),
    }
}

/// Without what lies more than 1.5 times the middle half's width outside that half.
fn figures(mut times: Vec<f64>) -> Figures {
    times.sort_by(f64::total_cmp);
    let all = times.len();
    let (low, high) = (quantile(&times, 0.25), quantile(&times, 0.75));
    let reach = 1.5 * (high - low);
    times.retain(|it| (low - reach..=high + reach).contains(it));
    let mean = times.iter().sum::<f64>() / times.len() as f64;
    let squares: f64 = times.iter().map(|it| (it - mean).powi(2)).sum();
    Figures {
        mean,
        median: quantile(&times, 0.5),
        deviation: (squares / (times.len() - 1).max(1) as f64).sqrt(),
        outliers: all - times.len(),
    }
}

fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = (sorted.len() - 1) as f64 * share;
    let (below, above) = (
        sorted[place.floor() as usize],
        sorted[place.ceil() as usize],
    );
    below + (above - below) * place.fract()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outlier_changes_no_figure() {
        let Figures {
            mean,
            median,
            deviation,
            outliers,
        } = figures(vec![12.0, 900.0, 10.0, 14.0, 10.0, 14.0]);
        assert_eq!((mean, median, deviation, outliers), (12.0, 12.0, 2.0, 1));
        assert_eq!(figures(vec![5.0]).deviation, 0.0);
    }
}
