//! The `shop` example's API on axum and tower-http, on one thread: `axum_shop PORT`.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Extension, Json, Router};
use jsonwebtoken::{DecodingKey, Validation};
use serde::{Deserialize, Serialize};
use tower_http::cors::CorsLayer;
use tower_http::request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer};

#[derive(Deserialize, Serialize)]
struct Order {
    #[serde(skip_deserializing)]
    customer: String,
    #[serde(skip_deserializing)]
    total: u64,
    lines: Vec<Line>,
}

#[derive(Deserialize, Serialize)]
struct Line {
    product: u64,
    title: String,
    count: u16,
    cents: u32,
}

#[derive(Clone, Deserialize)]
struct Claims {
    sub: String,
}

async fn price(Extension(claims): Extension<Claims>, Json(mut order): Json<Order>) -> Json<Order> {
    order.customer = claims.sub;
    order.total = order
        .lines
        .iter()
        .map(|it| u64::from(it.count) * u64::from(it.cents))
        .sum();
    Json(order)
}

type Rules = Arc<(DecodingKey, Validation)>;

fn claims(headers: &HeaderMap, rules: &Rules) -> Option<Claims> {
    let token = headers
        .get(AUTHORIZATION)?
        .as_bytes()
        .strip_prefix(b"Bearer ")?;
    Some(jsonwebtoken::decode(token, &rules.0, &rules.1).ok()?.claims)
}

async fn guard(
    State(rules): State<Rules>,
    mut request: Request,
    next: Next,
) -> Result<Response, StatusCode> {
    let claims = claims(request.headers(), &rules).ok_or(StatusCode::UNAUTHORIZED)?;
    request.extensions_mut().insert(claims);
    Ok(next.run(request).await)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::io::Result<()> {
    let secret = std::env::var("SHOP_SECRET").map_err(std::io::Error::other)?;
    let rules: Rules = Arc::new((
        DecodingKey::from_secret(secret.as_bytes()).map_err(std::io::Error::other)?,
        Validation::default(),
    ));
    let router = Router::new()
        .route("/quotes", post(price))
        .layer(middleware::from_fn_with_state(rules, guard))
        .layer(
            CorsLayer::new().allow_origin([HeaderValue::from_static("https://shop.example.com")]),
        )
        .layer(PropagateRequestIdLayer::x_request_id())
        .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
        .route(
            "/health",
            get(async || ([("content-type", "application/json")], reactor_bench::BODY)),
        );
    let listener = tokio::net::TcpListener::bind(reactor_bench::address_from_args()).await?;
    axum::serve(
        listener.tap_io(|it| _ = it.set_nodelay(true)),
        router.into_make_service(),
    )
    .await
}
