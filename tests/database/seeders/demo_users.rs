use reactor_data::Fake;
use reactor_data::prelude::*;
use reactor_server::Result;

pub async fn run(db: &Database) -> Result<()> {
    let mut fake = Fake::new(1);
    let rows = (1..=20).map(|id| (id, fake.email()));
    let users = insert("users").columns(["id", "email"]).rows(rows);
    users.or_update(["id"], ["email"]).execute(db).await?;
    let last = insert("users").set("email", "it's@example.com");
    last.or_ignore().execute(db).await?;
    Ok(())
}
