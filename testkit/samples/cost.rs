//! What `make bench` times: 1,000 tests that make a request, and 100 that also have a database.

use reactor_control::Application;
use reactor_data::Migrations;
use reactor_data::prelude::*;
use reactor_server::middleware::RequestId;
use reactor_server::{Request, Response, Result, Router};
use reactor_test::prelude::*;

async fn show(request: Request) -> Result<Response> {
    Response::json(&json!({"id": request.param::<u32>("id")?}))
}

async fn count(request: Request) -> Result<String> {
    Ok(select("users")
        .count(&request.database().await?)
        .await?
        .to_string())
}

fn routes() -> Router {
    Router::new()
        .wrap(RequestId::new())
        .get("/users/:id", show)
        .get("/count", count)
}

/// Ten modules in each of as many levels as there are marks, each with these items.
macro_rules! tenfold {
    ([] $($item:item)*) => { $($item)* };
    ([$mark:tt $($marks:tt)*] $($item:item)*) => {
        tenfold!(@each [a b c d e f g h i j] { tenfold!([$($marks)*] $($item)*); });
    };
    (@each [$($name:ident)*] $inner:tt) => { $(mod $name $inner)* };
}

mod requests {
    tenfold! { [. . .]
        #[reactor_test::test]
        async fn one() {
            let app = crate::TestApp::new(crate::routes());
            crate::expect(app.get("/users/7").await).to_have_status(200).json().at("/id").to_be(7);
        }
    }
}

mod databases {
    use super::*;

    #[reactor_test::suite]
    fn with_tables() -> Suite {
        Suite::new().app(|| {
            let migrations = ["users", "posts", "tags", "comments", "likes"].iter().fold(
                Migrations::new(),
                |all, name| {
                    all.sql(
                        name,
                        &format!("CREATE TABLE {name} (id INTEGER PRIMARY KEY, name TEXT UNIQUE)"),
                    )
                },
            );
            Application::new(|_| routes())
                .database()
                .migrations(migrations)
        })
    }

    tenfold! { [. .]
        #[reactor_test::test]
        async fn one(app: crate::TestApp) {
            crate::expect(app.get("/count").await).text().to_be("0");
        }
    }
}
