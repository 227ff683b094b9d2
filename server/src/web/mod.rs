//! What applications and config routes are built from, above the router.

pub(crate) mod site;
