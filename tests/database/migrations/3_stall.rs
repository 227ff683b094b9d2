//! Stops between its two statements while there is a file `stall`, and fails if there is a `fail`.

use std::path::Path;
use std::time::Duration;

use reactor_data::schema::Schema;
use reactor_server::{Result, sleep};

pub async fn up(schema: &Schema) -> Result<()> {
    schema.sql("CREATE TABLE early (n INT)").await?;
    while Path::new("stall").exists() {
        std::fs::write("stalled", "")?;
        sleep(Duration::from_millis(10)).await;
    }
    let verb = match Path::new("fail").exists() {
        true => "BREAK",
        false => "CREATE",
    };
    Ok(schema.sql(&format!("{verb} TABLE late (n INT)")).await?)
}

pub async fn down(schema: &Schema) -> Result<()> {
    Ok(schema.sql("DROP TABLE late; DROP TABLE early").await?)
}
