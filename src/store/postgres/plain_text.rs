//! Keeps the password off a connection that has no TLS.
//!
//! The driver answers whatever the server asks for, and has no way to refuse one method. So before it
//! logs in without TLS, this module begins a login of its own, only to hear what the server asks for.
//! That guards against an eavesdropper. Only `sslmode=verify-full` guards against an impostor.

use std::io;

use bytes::BytesMut;
use postgres_protocol::message::frontend::startup_message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::Config;
use tokio_postgres::config::Host;

use super::failure::Failure;
use crate::util::is_loopback;

/// The protocol's `AuthenticationCleartextPassword` message.
const ASKS_FOR_PLAIN_PASSWORD: [u8; 9] = [b'R', 0, 0, 0, 8, 0, 0, 0, 3];
const DEFAULT_PORT: u16 = 5432;

/// Returns the server's host, if the password would have to leave this machine to reach it.
pub fn remote_host(config: &Config) -> Option<String> {
    let host = match (config.get_hostaddrs(), config.get_hosts()) {
        ([address, ..], _) => address.to_string(),
        (_, [Host::Tcp(name), ..]) => name.clone(),
        _ => return None,
    };
    (config.get_password().is_some() && !is_loopback(&host)).then_some(host)
}

/// Fails if the server would ask for the password as it is.
pub async fn check_login(config: &Config, host: &str) -> Result<(), Failure> {
    let no_user = "store.url names no user; write postgres://USER@HOST/DATABASE";
    let user = config.get_user().ok_or(no_user)?;
    let port = config.get_ports().first().copied().unwrap_or(DEFAULT_PORT);
    let first_answer = async {
        let (mut startup, mut answer) = (BytesMut::new(), [0; 9]);
        let database = config.get_dbname().map(|name| ("database", name));
        let options = config.get_options().map(|options| ("options", options));
        let parameters = [("user", user)].into_iter().chain(database).chain(options);
        startup_message(parameters, &mut startup)?;
        let mut server = TcpStream::connect((host, port)).await?;
        server.write_all(&startup).await?;
        server.read_exact(&mut answer).await?;
        io::Result::Ok(answer)
    };
    let answer = first_answer.await.map_err(|error| format!("cannot begin a login: {error}"))?;
    if answer == ASKS_FOR_PLAIN_PASSWORD {
        let why = "the server asks for the password in the clear, and without TLS, so it was not \
                   sent; turn TLS on there, or, on a network that you trust, add sslmode=disable to \
                   store.url";
        return Err(why.into());
    }
    Ok(())
}
