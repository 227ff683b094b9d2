//! What a test takes as its arguments.

use std::any::{Any, TypeId, type_name};
use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::rc::Rc;
use std::sync::{Arc, Mutex};

use futures_util::FutureExt;

use crate::cases::Work;
use crate::current::{self, fail, lock};
use crate::options::Transport;
use crate::plugin::Test;
use crate::suite::Suite;

/// A value that is made for a test that takes it. The test, its hooks and other fixtures share one.
///
/// ```
/// use reactor_test::{Fixture, TestApp, fixture};
///
/// #[derive(Clone)]
/// struct Admin(TestApp);
///
/// impl Fixture for Admin {
///     async fn create() -> Self {
///         Self(fixture::<TestApp>().await.with_header("Authorization", "Bearer root"))
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a fixture",
    note = "implement `Fixture` for it, or give this argument by `#[case(…)]` or `#[cases(…)]`"
)]
#[expect(async_fn_in_trait, reason = "a fixture stays on its test's thread")]
pub trait Fixture: Clone + 'static {
    /// Makes it. A panic fails the test.
    async fn create() -> Self;

    /// Cleans up after the test, whatever its outcome. The last to be made is the first.
    async fn close(self) {}
}

/// This test's `T`, which is made if it has not been.
pub async fn fixture<T: Fixture>() -> T {
    let context = context();
    let known = (context.made.borrow().iter()).find_map(|it| it.downcast_ref::<T>().cloned());
    if let Some(value) = known {
        return value;
    }
    // What a fixture asserts, or panics with, is not the test's.
    let assertions = current::with(|tally| tally.assertions).unwrap_or_default();
    let made = AssertUnwindSafe(Box::pin(T::create())).catch_unwind().await;
    current::with(|tally| tally.assertions = assertions);
    let value = made.unwrap_or_else(|panic| {
        let (mut failure, _) = current::caught(panic);
        failure.message = format!(
            "the fixture {} panicked: {}",
            type_name::<T>(),
            failure.message
        );
        current::note_failure(failure);
        current::halt()
    });
    context.made.borrow_mut().push(Box::new(value.clone()));
    context
        .closings
        .borrow_mut()
        .push(Box::pin(value.clone().close()));
    value
}

thread_local! {
    static CONTEXT: RefCell<Option<Rc<Context>>> = const { RefCell::new(None) };
}

/// What one attempt at a test has on its thread.
pub(crate) struct Context {
    pub(crate) test: Test,
    pub(crate) suite: Option<Arc<Suite>>,
    pub(crate) transport: Transport,
    pub(crate) made: RefCell<Vec<Box<dyn Any>>>,
    pub(crate) closings: RefCell<Vec<Work>>,
    /// Run when all else has been dropped.
    pub(crate) last_checks: RefCell<Vec<Box<dyn FnOnce()>>>,
    pub(crate) unnamed_snapshots: Cell<u32>,
}

impl Context {
    pub(crate) fn enter(test: Test, suite: Option<Arc<Suite>>, transport: Transport) -> Rc<Self> {
        let context = Rc::new(Self {
            test,
            suite,
            transport,
            made: RefCell::default(),
            closings: RefCell::default(),
            last_checks: RefCell::default(),
            unnamed_snapshots: Cell::new(0),
        });
        CONTEXT.set(Some(context.clone()));
        context
    }
}

pub(crate) fn context() -> Rc<Context> {
    let context = CONTEXT.with_borrow(Clone::clone);
    context.unwrap_or_else(|| fail("this works only on the thread of a #[reactor_test::test]"))
}

type Value = Arc<dyn Any + Send + Sync>;

struct Kept {
    kind: TypeId,
    make: Box<dyn Fn() -> Value + Send + Sync>,
    value: Mutex<Option<Value>>,
}

/// A group's state, or a suite's services.
#[derive(Default)]
pub(crate) struct Store(Mutex<Vec<Arc<Kept>>>);

impl Store {
    pub(crate) fn add<T: Send + Sync + 'static>(
        &self,
        make: impl Fn() -> Arc<T> + Send + Sync + 'static,
    ) {
        lock(&self.0).push(Arc::new(Kept {
            kind: TypeId::of::<T>(),
            make: Box::new(move || make()),
            value: Mutex::default(),
        }));
    }

    pub(crate) fn get<T: Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        let kept = lock(&self.0)
            .iter()
            .rfind(|it| it.kind == TypeId::of::<T>())?
            .clone();
        let value = lock(&kept.value).get_or_insert_with(&kept.make).clone();
        value.downcast().ok()
    }

    /// Drops the values that were made, the last first. They can be made again.
    pub(crate) fn release(&self) {
        let all = lock(&self.0).clone();
        all.iter().rev().for_each(|it| drop(lock(&it.value).take()));
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").finish_non_exhaustive()
    }
}

/// What a `before_all` hook returned. For a `Result`, by any name, the inherent method is chosen.
#[doc(hidden)]
pub struct Returned<T>(pub T);

impl<T: Send + Sync + 'static, E: fmt::Debug> Returned<Result<T, E>> {
    pub fn share(self) {
        share(current::unwrap(self.0));
    }
}

#[doc(hidden)]
pub trait Plain {
    fn share(self);
}

impl<T: Send + Sync + 'static> Plain for Returned<T> {
    fn share(self) {
        share(self.0);
    }
}

fn share<T: Send + Sync + 'static>(value: T) {
    let value = Arc::new(value);
    context().test.stores[0].add(move || value.clone());
}

/// The `T` that a `before_all` hook returned, or that the suite has as a service.
#[derive(Debug)]
pub struct Shared<T>(Arc<T>);

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Send + Sync + 'static> Fixture for Shared<T> {
    async fn create() -> Self {
        Self(context().test.service().unwrap_or_else(|| {
            let name = type_name::<T>();
            fail(format!(
                "no before_all hook returns a {name}, and the suite has no such service"
            ))
        }))
    }
}

/// An empty folder of the test's own, which is removed afterwards.
#[derive(Clone, Debug)]
pub struct TestDir(Rc<tempfile::TempDir>);

impl Deref for TestDir {
    type Target = Path;

    fn deref(&self) -> &Path {
        self.0.path()
    }
}

impl AsRef<Path> for TestDir {
    fn as_ref(&self) -> &Path {
        self
    }
}

impl Fixture for TestDir {
    async fn create() -> Self {
        match crate::scratch::folder() {
            Ok(folder) => Self(Rc::new(folder)),
            Err(error) => fail(format!("cannot make a temporary folder: {error}")),
        }
    }
}
