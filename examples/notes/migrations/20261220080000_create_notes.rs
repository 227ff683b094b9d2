use reactor_data::DatabaseStore;
use reactor_data::schema::Schema;
use reactor_server::Result;

pub async fn up(schema: &Schema) -> Result<()> {
    schema
        .create_table("notes", |table| {
            table.id();
            table.string("title", 200);
        })
        .await?;
    Ok(DatabaseStore::create_table(schema).await?)
}

pub async fn down(schema: &Schema) -> Result<()> {
    schema.drop_table("reactor_sessions").await?;
    Ok(schema.drop_table("notes").await?)
}
