//! The HTTP/2 driver.

use super::Connection;

/// `connection.input` may hold the start of the client's preface.
pub(super) async fn serve(connection: Connection) {
    super::linger::close(connection, false).await;
}
