use futures_util::future::select_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

/// Starts a request whose body never comes.
async fn announce(w: &World, bytes: usize) -> TcpStream {
    let mut socket = TcpStream::connect(w.node.address()).await.unwrap();
    let head = format!("POST /acme/token HTTP/1.1\r\nhost: x\r\ncontent-length: {bytes}\r\n\r\n");
    socket.write_all(head.as_bytes()).await.unwrap();
    socket
}

#[tokio::test]
async fn an_issuer_over_its_share_gets_503_while_everything_else_is_served() {
    let w = World::start().await;
    let beta = w.issuer("beta").await;
    let (ours, theirs) = (w.agent().await, beta.agent().await);

    // An issuer has places for eight large bodies.
    let mut sockets = Vec::new();
    for _ in 0..9 {
        sockets.push(announce(&w, 100_000).await);
    }
    let replies = sockets.iter_mut().map(|socket| {
        Box::pin(async move {
            let mut reply = String::new();
            socket.read_to_string(&mut reply).await.map(|_| reply)
        })
    });
    let reply = select_all(replies).await.0.unwrap();
    for part in ["HTTP/1.1 503", "retry-after: 2", "connection: close", "temporarily_unavailable"] {
        assert!(reply.contains(part), "{reply}");
    }

    beta.ask(&theirs, &[("padding", &"x".repeat(100_000))]).await.token();
    w.token(&ours).await;
    w.suspend(&ours).await;
}

#[tokio::test]
async fn slow_senders_hold_no_places() {
    let w = World::start().await;
    let agent = w.agent().await;
    let mut sockets = Vec::new();
    for _ in 0..140 {
        sockets.push(announce(&w, 100).await);
    }
    w.token(&agent).await;
}
