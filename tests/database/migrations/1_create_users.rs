use reactor_data::schema::Schema;
use reactor_server::Result;

pub async fn up(schema: &Schema) -> Result<()> {
    schema
        .create_table("users", |table| {
            table.id();
            table.string("email", 200).unique();
        })
        .await?;
    Ok(())
}

pub async fn down(schema: &Schema) -> Result<()> {
    Ok(schema.drop_table("users").await?)
}
