//! The error behind an [`Error`](super::Error), which need not be `Send`.

use std::any::TypeId;
use std::error::Error as StdError;
use std::fmt;
use std::sync::{LazyLock, PoisonError, RwLock};

use super::Outer;
use crate::io::{Bound, Elapsed, TaskError};

pub(super) type Sendable = Box<dyn StdError + Send + Sync>;

pub(super) enum Cause {
    Sendable(Sendable),
    /// As a boxed error it would hide the type of what it holds.
    #[cfg(feature = "anyhow")]
    Anyhow(anyhow::Error),
    /// Other threads see only its text.
    Local(Bound<Box<dyn StdError>>, Text),
}

type Recognizer = fn(Box<dyn StdError>) -> Result<Sendable, Box<dyn StdError>>;

/// `?` takes any error, and cannot ask whether it is `Send`. These types are known to be.
static SENDABLE: LazyLock<RwLock<Vec<(TypeId, Recognizer)>>> = LazyLock::new(|| {
    RwLock::new(vec![
        entry::<std::io::Error>(),
        entry::<serde_json::Error>(),
        entry::<Elapsed>(),
        entry::<TaskError>(),
        entry::<Outer>(),
    ])
});

fn entry<E: StdError + Send + Sync + 'static>() -> (TypeId, Recognizer) {
    (TypeId::of::<E>(), |cause| Ok(cause.downcast::<E>()?))
}

/// Lets causes of type `E` cross threads whole from now on.
pub(crate) fn know_as_sendable<E: StdError + Send + Sync + 'static>() {
    let mut known = SENDABLE.write().unwrap_or_else(PoisonError::into_inner);
    if known.iter().all(|(id, _)| *id != TypeId::of::<E>()) {
        known.push(entry::<E>());
    }
}

impl Cause {
    pub(super) fn new(mut cause: Box<dyn StdError>) -> Self {
        for (_, recognize) in &*SENDABLE.read().unwrap_or_else(PoisonError::into_inner) {
            match recognize(cause) {
                Ok(sendable) => return Self::Sendable(sendable),
                Err(unknown) => cause = unknown,
            }
        }
        let text = Text(Chain(&*cause).to_string());
        Self::Local(Bound::new(cause), text)
    }

    pub(super) fn sendable(cause: impl Into<Sendable> + 'static) -> Self {
        #[cfg(feature = "anyhow")]
        let cause = {
            let mut slot = Some(cause);
            let any = (&mut slot as &mut dyn std::any::Any).downcast_mut();
            match (any.and_then(Option::take), slot) {
                (Some(cause), _) => return Self::Anyhow(cause),
                (None, cause) => cause.map_or_else(|| "".into(), Into::<Sendable>::into),
            }
        };
        Self::Sendable(Into::into(cause))
    }

    pub(super) fn find<E: StdError + Send + Sync + 'static>(&self) -> Option<&E> {
        match self {
            Self::Sendable(cause) => cause.downcast_ref(),
            #[cfg(feature = "anyhow")]
            Self::Anyhow(cause) => cause.downcast_ref(),
            Self::Local(..) => None,
        }
    }

    pub(super) fn take<E: StdError + Send + Sync + 'static>(self) -> Option<E> {
        match self {
            Self::Sendable(cause) => cause.downcast().ok().map(|it| *it),
            #[cfg(feature = "anyhow")]
            Self::Anyhow(cause) => cause.downcast().ok(),
            Self::Local(..) => None,
        }
    }

    pub(super) fn get(&self) -> &(dyn StdError + 'static) {
        match self {
            Self::Sendable(cause) => &**cause,
            #[cfg(feature = "anyhow")]
            Self::Anyhow(cause) => &**cause,
            Self::Local(cause, text) => cause.get().map_or(text, |cause| &**cause),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(_, text) => text.fmt(f),
            _ => Chain(self.get()).fmt(f),
        }
    }
}

/// Shows an error and its sources, without those that an earlier one has quoted at its end.
struct Chain<'a>(&'a (dyn StdError + 'static));

impl fmt::Display for Chain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.0.to_string();
        let sources = std::iter::successors(self.0.source(), |cause| (*cause).source());
        for source in sources.filter(|it| !it.is::<super::Core>()) {
            let source = source.to_string();
            if !text.contains(&format!(": {source}")) && text != source {
                text = format!("{text}: {source}");
            }
        }
        f.write_str(&text)
    }
}

#[derive(Debug)]
pub(super) struct Text(String);

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl StdError for Text {}
