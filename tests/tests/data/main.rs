//! The data layer on SQLite. `interop_data` runs the same suite on the servers.

mod mysql_login;
mod sqlite;
#[macro_use]
mod suite;

macro_rules! on_sqlite {
    ($($module:ident::$case:ident,)*) => {$(
        #[test]
        fn $case() {
            let dir = tempfile::tempdir().unwrap();
            suite::$module::$case(&format!("sqlite:{}/test.db", dir.path().display()));
        }
    )*};
}

for_all_cases!(on_sqlite);
