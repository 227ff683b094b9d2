use reactor_data::schema::{Action, Blueprint, Schema};
use reactor_server::Result;

fn owner(table: &mut Blueprint, column: &str, parent: &str) {
    table
        .big_integer(column)
        .index()
        .references(parent, "id")
        .on_delete(Action::Cascade);
}

pub async fn up(schema: &Schema) -> Result<()> {
    schema
        .create_table("users", |table| {
            table.id();
            table.string("username", 100).unique();
            table.string("email", 254).unique();
            table.text("password_hash");
            table.text("bio").nullable();
            table.text("image").nullable();
        })
        .await?;
    schema
        .create_table("articles", |table| {
            table.id();
            owner(table, "author_id", "users");
            table.string("slug", 220).unique();
            table.string("title", 200);
            table.text("description");
            table.text("body");
            table.timestamp("created_at");
            table.timestamp("updated_at");
        })
        .await?;
    schema
        .create_table("tags", |table| {
            table.id();
            owner(table, "article_id", "articles");
            table.string("name", 100).index();
        })
        .await?;
    schema
        .create_table("comments", |table| {
            table.id();
            owner(table, "article_id", "articles");
            owner(table, "author_id", "users");
            table.text("body");
            table.timestamp("created_at").default_now();
        })
        .await?;
    for (name, column, parent) in [
        ("follows", "author_id", "users"),
        ("favorites", "article_id", "articles"),
    ] {
        schema
            .create_table(name, |table| {
                owner(table, "user_id", "users");
                owner(table, column, parent);
                table.unique(["user_id", column]);
            })
            .await?;
    }
    Ok(())
}

pub async fn down(schema: &Schema) -> Result<()> {
    for table in [
        "favorites",
        "follows",
        "comments",
        "tags",
        "articles",
        "users",
    ] {
        schema.drop_table(table).await?;
    }
    Ok(())
}
