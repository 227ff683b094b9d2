//! Reads a database's URL. No message here quotes any of it, since a password that was not escaped
//! may have ended up in any part.

use percent_encoding::percent_decode_str;

use super::Dialect;

pub(super) const BAD_PORT: &str =
    "the URL's port is not a number; in a password, write / as %2F, ? as %3F and @ as %40";

/// A URL as names and values, in libpq's words. Of two with one name, the later counts.
#[derive(Default)]
pub(super) struct Parts {
    pub(super) dialect: Option<Dialect>,
    pairs: Vec<(String, String)>,
}

impl Parts {
    /// Removes all that have one of these names, and gives the value that counts.
    pub(super) fn take(&mut self, names: &[&str]) -> Option<String> {
        let taken = self
            .pairs
            .extract_if(.., |(name, _)| names.contains(&&**name));
        taken.map(|(_, value)| value).last()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.pairs.iter().map(|(name, _)| &**name)
    }

    pub(super) fn warn_of_rest(&self) {
        for name in self.names() {
            tracing::warn!("the database URL's parameter {name} is ignored");
        }
    }

    fn add(&mut self, name: &str, value: &str) -> Result<(), &'static str> {
        let value = percent_decode_str(value)
            .decode_utf8()
            .or(Err("has an escape that is not UTF-8"))?;
        if value.contains('\0') {
            return Err("has a NUL in it");
        }
        self.pairs
            .extend((!value.is_empty()).then(|| (name.to_ascii_lowercase(), value.into())));
        Ok(())
    }
}

pub(crate) fn dialect(name: &str) -> Option<Dialect> {
    // SQLAlchemy adds a driver's name.
    match name.to_ascii_lowercase().split('+').next()? {
        "sqlite" | "sqlite3" | "file" => Some(Dialect::Sqlite),
        "postgres" | "postgresql" | "pgsql" => Some(Dialect::Postgres),
        "mysql" | "mysql2" | "mariadb" => Some(Dialect::MySql),
        _ => None,
    }
}

pub(super) fn parse(url: &str) -> Result<Parts, &'static str> {
    const SCHEMES: &str = "must begin with postgres://, mysql:// or sqlite:";
    // Docker's env files keep the quotes around a value.
    let (scheme, rest) = url
        .trim()
        .trim_matches(['"', '\''])
        .split_once(':')
        .ok_or(SCHEMES)?;
    let mut parts = Parts {
        dialect: Some(dialect(scheme).ok_or(SCHEMES)?),
        pairs: Vec::new(),
    };
    let query = if parts.dialect == Some(Dialect::Sqlite) {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        parts.add("dbname", path.strip_prefix("//").unwrap_or(path))?;
        query
    } else {
        server(rest.strip_prefix("//").ok_or(SCHEMES)?, &mut parts)?
    };
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let is_name = |name: &str| {
            name.bytes()
                .all(|it| it.is_ascii_alphanumeric() || b"_-.".contains(&it))
        };
        let (name, value) = pair
            .split_once('=')
            .filter(|(name, _)| is_name(name))
            .ok_or("has a parameter that is not name=value")?;
        parts.add(name, value)?;
    }
    Ok(parts)
}

/// Reads `user:password@host:port/name`, and gives the query.
fn server<'u>(text: &'u str, parts: &mut Parts) -> Result<&'u str, &'static str> {
    let (authority, rest) = text.split_at(text.find(['/', '?']).unwrap_or(text.len()));
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let first_name = query.split('=').next().unwrap_or_default();
    if path.contains('@') || first_name.contains('@') {
        return Err("has an @ after its host; in a password, write / as %2F and ? as %3F");
    }
    let (credentials, address) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    if address.contains(',') {
        return Err("may name only one host");
    }
    let port = address.rsplit_once(':').filter(|_| !address.ends_with(']'));
    let (host, port) = port.unwrap_or((address, ""));
    let name = path.trim_start_matches('/');
    for (key, value) in [
        ("user", user),
        ("password", password),
        ("host", host),
        ("port", port),
        ("dbname", name),
    ] {
        parts.add(key, value)?;
    }
    Ok(query)
}
