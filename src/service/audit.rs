//! The keyed hash chains of the audit log: appending to them and checking them.

use super::{App, Result, deliveries};
use crate::crypto::Keyring;
use crate::domain::event::Event;
use crate::store::Db;
use crate::store::events::{self, Chain, Head};

const VERIFY_BATCH: i64 = 2000;

/// Writes events and queues their deliveries. True if there are any of those.
pub(super) async fn append(app: &App, db: &mut Db, mut new: Vec<Event>) -> Result<bool> {
    // Every transaction takes its chains in the same order.
    new.sort_by_key(Event::chain_id);
    let mut queued = false;
    for events in new.chunk_by_mut(|a, b| a.chain_id() == b.chain_id()) {
        queued |= deliveries::enqueue(db, events).await?;
        let chain = events[0].chain_id();
        let mut head = events::lock_head(db, chain).await?;
        for event in events.iter_mut() {
            event.seq = head.seq + 1;
            event.mac = app.keyring.event_mac(&head.link, &event.authenticated_bytes());
            head = head_after(&app.keyring, event);
        }
        events::append(db, chain, events, &head).await?;
    }
    Ok(queued)
}

fn head_after(keyring: &Keyring, event: &Event) -> Head {
    Head { seq: event.seq, link: keyring.link_after(&event.mac) }
}

#[derive(Debug)]
pub struct ChainReport {
    /// Such as `issuer default`.
    pub name: String,
    /// How many events are sound.
    pub events: i64,
    pub fault: Option<Fault>,
}

/// The first thing wrong with a chain.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("event {0} is missing")]
    Missing(i64),
    #[error("event {seq} ({id}) was altered, or events just before it were removed")]
    Altered { seq: i64, id: String },
    #[error("its head does not match event {0}: later events are missing, or the head was altered")]
    Head(i64),
}

/// Checks every chain, as they all stood at one moment.
pub async fn verify(app: &App) -> Result<Vec<ChainReport>> {
    let mut snapshot = app.pool.begin().await?;
    events::freeze_view(&mut snapshot).await?;
    let mut reports = Vec::new();
    for chain in events::chains(&mut snapshot).await? {
        let mut reached = Head::default();
        let fault = walk(&app.keyring, &mut snapshot, &chain, &mut reached).await?;
        reports.push(ChainReport { name: chain.name, events: reached.seq, fault });
    }
    Ok(reports)
}

async fn walk(
    keyring: &Keyring,
    db: &mut Db,
    chain: &Chain,
    at: &mut Head,
) -> Result<Option<Fault>> {
    loop {
        let batch = events::of_chain(db, chain.id, at.seq, VERIFY_BATCH).await?;
        if batch.is_empty() {
            break;
        }
        for event in batch {
            if event.seq != at.seq + 1 {
                return Ok(Some(Fault::Missing(at.seq + 1)));
            }
            if event.mac != keyring.event_mac(&at.link, &event.authenticated_bytes()) {
                return Ok(Some(Fault::Altered { seq: event.seq, id: event.id.to_string() }));
            }
            *at = head_after(keyring, &event);
        }
    }
    Ok(if at.seq == 0 || at.seq < chain.head.seq {
        Some(Fault::Missing(at.seq + 1))
    } else {
        (*at != chain.head).then_some(Fault::Head(at.seq))
    })
}
