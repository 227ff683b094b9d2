//! Values that each worker builds when it first needs them.

use std::any::type_name;
use std::pin::Pin;
use std::rc::Rc;

use super::lazy::Lazy;
use crate::http::{Error, Request, Result};
use crate::router::{JobContext, Router};

type Factory<T> = Box<dyn Fn() -> Pin<Box<dyn Future<Output = Result<T>>>>>;

struct Resource<T> {
    factory: Factory<T>,
    value: Lazy<Rc<T>>,
}

impl Router {
    /// Registers how to build this worker's `T`, such as a pool of database connections.
    ///
    /// ```no_run
    /// use reactor_server::{Request, Result, Router, blocking};
    ///
    /// struct Words(String);
    ///
    /// async fn load() -> Result<Words> {
    ///     Ok(Words(blocking(|| std::fs::read_to_string("words.txt")).await??))
    /// }
    ///
    /// async fn count(request: Request) -> Result<String> {
    ///     Ok(request.resource::<Words>().await?.0.lines().count().to_string())
    /// }
    ///
    /// let router = Router::new().resource(load).get("/count", count);
    /// ```
    ///
    /// The first request to ask runs `factory`, and others wait for it. If it fails they all get
    /// its error, and the next request tries again. The value lives on through a reload.
    pub fn resource<T, Fut>(self, factory: impl Fn() -> Fut + 'static) -> Self
    where
        T: 'static,
        Fut: Future<Output = Result<T>> + 'static,
    {
        self.state(Resource::<T> {
            factory: Box::new(move || Box::pin(factory())),
            value: Lazy::new(),
        })
    }
}

impl Request {
    /// This worker's value of type `T`, from [`Router::resource`].
    pub async fn resource<T: 'static>(&self) -> Result<Rc<T>> {
        Resource::get(self.state()).await
    }
}

impl JobContext {
    /// This worker's value of type `T`, from [`Router::resource`].
    pub async fn resource<T: 'static>(&self) -> Result<Rc<T>> {
        Resource::get(self.state()).await
    }
}

impl<T> Resource<T> {
    async fn get(found: Result<Rc<Self>>) -> Result<Rc<T>> {
        let missing =
            |_| Error::internal(format!("the router has no resource {}", type_name::<T>()));
        let resource = found.map_err(missing)?;
        let build = async || (resource.factory)().await.map(Rc::new);
        resource.value.get_or_build(build).await.cloned()
    }
}
