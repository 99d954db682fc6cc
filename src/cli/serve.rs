//! `deputy serve`

use std::net::SocketAddr;

use anyhow::{Context, Result};
use secrecy::ExposeSecret;
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::config::Config;
use crate::node::{Node, RunMode};
use crate::service::people::sign_in::enrolment;
use crate::service::tenancy::accounts::BootstrapKey;
use crate::service::tenancy::install::{self, DEFAULT_ISSUER_SLUG, SampleData};
use crate::service::{App, IssuerAdmin};
use crate::{http, store};

pub async fn run(config: &Config) -> Result<()> {
    // Bind before installing: if a first start failed afterwards, the generated secrets would never
    // be printed.
    let listener = listen(config.listen, "DEPUTY_LISTEN")?;
    let metrics = match config.metrics_listen {
        Some(address) => Some(listen(address, "DEPUTY_METRICS_LISTEN")?),
        None => None,
    };
    let address = listener.local_addr()?;
    let node = Node::open(config, Clock::default(), RunMode::Serve(address.port())).await?;
    let stop = stop_on_signal()?;

    let is_private = node.database.data_dir.is_some();
    let generated = (is_private && config.bootstrap_key.is_none()).then(BootstrapKey::generate);
    let first_key = config.bootstrap_key.as_ref().or(generated.as_ref());
    let installed = install::install(&node.app, first_key, is_private).await?;
    if let Some(folder) = &node.database.data_dir {
        let issuer = format!("{}/{DEFAULT_ISSUER_SLUG}", node.app.public_url);
        println!("\nDeputy is running.\n\n  Issuer    {issuer}\n  Data      {}", folder.display());
        match installed.and_then(|installed| installed.sample) {
            Some(sample) => print_welcome(&node.app, &issuer, generated.as_ref(), sample).await,
            None => println!("  Console   {issuer}/console"),
        }
        println!();
    }

    warn_of_ambiguous_paths(&node.app).await?;
    if let Some(certificates) = node.server.certificates.clone() {
        tokio::spawn(certificates.watch());
    }
    if let Some(listener) = metrics {
        tracing::info!(address = %listener.local_addr()?, "serving metrics");
        tokio::spawn(http::serve_metrics(node.app.clone(), listener));
    }
    tracing::info!(%address, public_url = node.app.public_url, "listening");
    node.serve(listener, stop).await;
    tracing::info!("stopped");
    Ok(())
}

fn listen(address: SocketAddr, setting: &str) -> Result<TcpListener> {
    /// With the default of 128, one client's burst overflows the queue and delays everybody's
    /// connections by a second.
    const BACKLOG: u32 = 4096;

    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    bind().with_context(|| format!("cannot listen on {address} ({setting})"))
}

/// A new slug that starts the public URL's path is refused, but the URL may have changed since.
async fn warn_of_ambiguous_paths(app: &App) -> Result<()> {
    let Some(segment) = app.public_path_segment() else { return Ok(()) };
    let issuer = store::tenancy::issuers::find_id_by_slug(&mut *app.db().await?, segment).await?;
    if issuer.is_some() || segment == "v1" {
        tracing::warn!(
            segment,
            "the public URL's path starts like an issuer's or Deputy's own routes, which work only \
             if the proxy does not strip that path"
        );
    }
    Ok(())
}

async fn print_welcome(app: &App, issuer: &str, key: Option<&BootstrapKey>, sample: SampleData) {
    let SampleData { administrator, agent, secret } = sample;
    if let Some(BootstrapKey { id, secret }) = key {
        println!("  API key   {id}:{}", secret.expose_secret());
    }
    // A failure to create the link must not prevent the agent's secret from being printed.
    let link = async {
        enrolment::create_link(
            &IssuerAdmin::operator(app, DEFAULT_ISSUER_SLUG).await?,
            administrator,
        )
        .await
    };
    match link.await {
        Ok(link) => println!("  Console   {}", link.url),
        Err(error) => {
            eprintln!("deputy: no link to the console ({error}); run `deputy admin link`")
        }
    }
    println!("\nGet a token for the sample agent:\n");
    println!("  curl -u {agent}:{secret} -d grant_type=client_credentials {issuer}/oauth/token");
    println!("\nThese secrets are shown only this once. `deputy admin link` makes another link.");
}

fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
