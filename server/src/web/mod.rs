//! What applications and config routes are built from, above the router.

pub(crate) mod files;
pub(crate) mod proxy;
pub(crate) mod site;
pub(crate) mod toolkit;
