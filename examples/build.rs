//! Builds again when a migration or a seeder is added.

fn main() {
    for folder in ["conduit/migrations", "conduit/seeders", "notes/migrations"] {
        println!("cargo::rerun-if-changed={folder}");
    }
}
