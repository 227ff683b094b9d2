//! Data sets.

use std::fmt::Debug;
use std::sync::Arc;

use futures_util::future::LocalBoxFuture;

/// The data sets that `#[cases(…)]` runs a test with. Any list converts into it.
///
/// ```
/// use reactor_test::prelude::*;
///
/// fn roles() -> Cases<&'static str> {
///     Cases::named([("guest", ""), ("admin", "Bearer root")])
/// }
///
/// #[reactor_test::test]
/// #[cases(roles().cross(["/", "/about"]))]
/// fn is_absolute((_token, path): (&str, &str)) -> bool {
///     path.starts_with('/')
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Cases<T>(Vec<(Option<String>, T)>);

impl<T> Default for Cases<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<I: IntoIterator> From<I> for Cases<I::Item> {
    fn from(values: I) -> Self {
        Self(values.into_iter().map(|value| (None, value)).collect())
    }
}

impl<T> Cases<T> {
    /// Sets with names. Others are named by their values.
    pub fn named(sets: impl IntoIterator<Item = (impl Into<String>, T)>) -> Self {
        let named = sets
            .into_iter()
            .map(|(name, value)| (Some(name.into()), value));
        Self(named.collect())
    }

    /// These, and then those.
    pub fn union(mut self, others: impl Into<Self>) -> Self {
        self.0.extend(others.into().0);
        self
    }
}

impl<T: Clone + Debug> Cases<T> {
    /// The first with the first, and so on. The test fails if their numbers differ.
    #[track_caller]
    pub fn zip<U: Debug>(self, others: impl Into<Cases<U>>) -> Cases<(T, U)> {
        let (ours, theirs) = (self.0, others.into().0);
        let (left, right) = (ours.len(), theirs.len());
        assert!(left == right, "cannot zip {left} data sets with {right}");
        Cases(
            ours.into_iter()
                .zip(theirs)
                .map(|(a, b)| pair(a, b))
                .collect(),
        )
    }

    /// Each of these with each of those.
    pub fn cross<U: Clone + Debug>(self, others: impl Into<Cases<U>>) -> Cases<(T, U)> {
        let theirs = others.into().0;
        let rows = (self.0.iter()).flat_map(|a| theirs.iter().map(|b| pair(a.clone(), b.clone())));
        Cases(rows.collect())
    }
}

fn pair<T: Debug, U: Debug>(
    a: (Option<String>, T),
    b: (Option<String>, U),
) -> (Option<String>, (T, U)) {
    (
        Some(format!("{}, {}", name_of(&a), name_of(&b))),
        (a.1, b.1),
    )
}

fn name_of<T: Debug>((name, value): &(Option<String>, T)) -> String {
    const MAX_CHARS: usize = 60;
    name.clone().unwrap_or_else(|| {
        let text = format!("{value:?}");
        match text.char_indices().nth(MAX_CHARS) {
            Some((end, _)) => format!("{}…", &text[..end]),
            None => text,
        }
    })
}

pub(crate) type Work = LocalBoxFuture<'static, ()>;

/// A test with one data set in place.
#[doc(hidden)]
#[derive(Clone)]
pub struct Set {
    pub(crate) name: Option<String>,
    pub(crate) body: Arc<dyn Fn() -> Work + Send + Sync>,
}

#[doc(hidden)]
pub fn single(body: fn() -> Work) -> Vec<Set> {
    let (name, body) = (None, Arc::new(body));
    vec![Set { name, body }]
}

#[doc(hidden)]
pub fn each<T: Clone + Debug + Send + Sync + 'static>(
    cases: Cases<T>,
    body: fn(T) -> Work,
) -> Vec<Set> {
    let mut seen = std::collections::HashMap::<_, u32>::new();
    let set = |case: (Option<String>, T)| {
        let name = name_of(&case);
        let count = seen.entry(name.clone()).or_default();
        *count += 1;
        Set {
            name: Some(if *count > 1 {
                format!("{name} #{count}")
            } else {
                name
            }),
            body: Arc::new(move || body(case.1.clone())),
        }
    };
    cases.0.into_iter().map(set).collect()
}
