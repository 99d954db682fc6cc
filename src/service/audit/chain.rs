//! The keyed hash chains of the audit log: appending to them, checking them and pruning them.

use uuid::Uuid;

use super::deliveries;
use crate::crypto::Keyring;
use crate::domain::audit::event::Event;
use crate::domain::{EventKind, StrEnum, Timestamp};
use crate::service::{App, Error, Result};
use crate::store::Db;
use crate::store::audit::events::{self, AuditChain, ChainHead, Checkpoint};

const BATCH: i64 = 2000;

/// Appends events to their chains and queues their deliveries. Returns true if there may be
/// anything to deliver.
pub(in crate::service) async fn append(
    app: &App,
    db: &mut Db,
    mut new: Vec<Event>,
) -> Result<bool> {
    // Lock chains in the same order in every transaction, to avoid deadlocks.
    new.sort_by_key(Event::chain_id);
    let mut queued = false;
    for events in new.chunk_by_mut(|a, b| a.chain_id() == b.chain_id()) {
        queued |= deliveries::enqueue(db, events).await?;
        let head = events::lock_head(db, events[0].chain_id()).await?;
        let head = link_events(&app.keyring, head, events);
        events::append(db, events, &head).await?;
    }
    Ok(queued)
}

/// Commits events of one chain that go to no resource's receiver.
///
/// While only this node writes to the chain and no webhook wants the events, it knows the head and needs
/// one round trip instead of five.
pub(in crate::service) async fn commit(app: &App, mut new: Vec<Event>) -> Result<()> {
    let (chain, known_heads) = (new[0].chain_id(), &app.shared.chain_heads.0);
    if let Some((_, expected)) = known_heads.remove(&chain) {
        let head = link_events(&app.keyring, expected.clone(), &mut new);
        if events::try_append(&mut *app.db().await?, &new, &expected, &head).await? {
            known_heads.insert(chain, head);
            return Ok(());
        }
    }
    let mut tx = app.pool.begin().await?;
    let has_deliveries = deliveries::enqueue(&mut tx, &new).await?;
    let head = link_events(&app.keyring, events::lock_head(&mut tx, chain).await?, &mut new);
    events::append(&mut tx, &new, &head).await?;
    tx.commit().await?;
    match has_deliveries {
        true => app.deliveries_due.notify_one(),
        false => known_heads.insert(chain, head),
    }
    Ok(())
}

/// Numbers and signs events to follow `head`, and returns the head after them.
fn link_events(keyring: &Keyring, mut head: ChainHead, events: &mut [Event]) -> ChainHead {
    for event in events {
        event.seq = head.seq + 1;
        event.mac = keyring.event_mac(&head.link, &event.mac_input());
        head = head_after(keyring, event);
    }
    head
}

fn head_after(keyring: &Keyring, event: &Event) -> ChainHead {
    ChainHead { seq: event.seq, link: keyring.link_after(&event.mac) }
}

/// The result of verifying one chain.
#[derive(Debug)]
pub struct ChainReport {
    /// Such as `issuer default`.
    pub name: String,
    /// The number of events that passed verification.
    pub events: i64,
    /// The number of earlier events that were pruned, and the cutoff that they were all older than.
    pub pruned: Option<(i64, Timestamp)>,
    pub fault: Option<ChainFault>,
}

/// The first integrity failure found in a chain.
#[derive(Debug, thiserror::Error)]
pub enum ChainFault {
    #[error("event {0} is missing")]
    Missing(i64),
    #[error("event {seq} ({id}) was altered, or events just before it were removed")]
    Altered { seq: i64, id: String },
    #[error("its head does not match event {0}: later events are missing, or the head was altered")]
    HeadMismatch(i64),
    #[error("its checkpoint was altered, or an event was put in before it")]
    InvalidCheckpoint,
    #[error("its first event does not record its creation: its start was removed")]
    Restarted,
    #[error("it holds events that Deputy did not write as they are stored")]
    UnexpectedEvents,
}

/// Verifies every chain against one consistent database snapshot.
pub async fn verify(app: &App) -> Result<Vec<ChainReport>> {
    let mut snapshot = app.pool.begin().await?;
    events::use_read_only_snapshot(&mut snapshot).await?;
    let mut reports = Vec::new();
    for chain in events::chains(&mut snapshot).await? {
        let checkpoint = events::checkpoint(&mut snapshot, chain.id).await?;
        let (mut first, mut reached) = (0, ChainHead::default());
        let fault = match starting_head(&app.keyring, checkpoint.as_ref()) {
            Ok(start) => {
                (first, reached) = (start.seq, start);
                verify_chain(&app.keyring, &mut snapshot, &chain, &mut reached).await?
            }
            Err(fault) => Some(fault),
        };
        let pruned = checkpoint.map(|checkpoint| (checkpoint.seq, checkpoint.cutoff));
        reports.push(ChainReport { name: chain.name, events: reached.seq - first, pruned, fault });
    }
    Ok(reports)
}

async fn verify_chain(
    keyring: &Keyring,
    db: &mut Db,
    chain: &AuditChain,
    at: &mut ChainHead,
) -> Result<Option<ChainFault>> {
    let first = at.seq;
    if events::has_event_up_to(db, chain.id, first).await? {
        return Ok(Some(if first == 0 {
            ChainFault::UnexpectedEvents
        } else {
            ChainFault::InvalidCheckpoint
        }));
    }
    loop {
        let batch = events::list_in_chain(db, chain.id, at.seq, BATCH).await?;
        if batch.is_empty() {
            break;
        }
        if let Err(fault) = batch.iter().try_for_each(|event| verify_next_event(keyring, at, event))
        {
            return Ok(Some(fault));
        }
    }
    Ok(if at.seq == 0 || at.seq < chain.head.seq {
        Some(ChainFault::Missing(at.seq + 1))
    } else if *at != chain.head {
        Some(ChainFault::HeadMismatch(at.seq))
    } else {
        // The loop above reads one event per sequence number, and times only to the millisecond.
        // Counting the rows detects duplicates and sub-millisecond edits.
        let (stored, exact) = events::count(db, chain.id).await?;
        (stored != at.seq - first || exact != stored).then_some(ChainFault::UnexpectedEvents)
    })
}

/// Verifies that `event` is the next one in the chain, and advances `at` past it.
fn verify_next_event(
    keyring: &Keyring,
    at: &mut ChainHead,
    event: &Event,
) -> Result<(), ChainFault> {
    if event.seq != at.seq + 1 {
        return Err(ChainFault::Missing(at.seq + 1));
    }
    if event.mac != keyring.event_mac(&at.link, &event.mac_input()) {
        return Err(ChainFault::Altered { seq: event.seq, id: event.id.to_string() });
    }
    // If a chain's head is deleted, the chain restarts with valid MACs, but its first event is then
    // not the creation event.
    let creation = match event.issuer_id {
        Some(_) => EventKind::IssuerCreated,
        None => EventKind::AccountCreated,
    };
    if event.seq == 1 && event.kind != creation.as_str() {
        return Err(ChainFault::Restarted);
    }
    *at = head_after(keyring, event);
    Ok(())
}

/// Deletes one batch of a chain's events from before `cutoff`. Returns false if it deleted none.
///
/// Only events that verify are deleted, so that pruning never covers up a forgery.
pub async fn prune(app: &App, chain: Uuid, cutoff: Timestamp) -> Result<bool> {
    let (keyring, mut tx) = (&app.keyring, app.pool.begin().await?);
    if !events::claim_for_pruning(&mut tx, chain).await? {
        return Ok(false);
    }
    let broken = |fault| Error::Internal(format!("audit chain {chain} is not pruned: {fault}"));
    let earlier = events::checkpoint(&mut tx, chain).await?;
    let mut at = starting_head(keyring, earlier.as_ref()).map_err(broken)?;
    let from = at.seq;
    let batch = events::list_in_chain(&mut tx, chain, from, BATCH).await?;
    let old = &batch[..batch.iter().take_while(|event| event.at < cutoff).count()];
    old.iter().try_for_each(|event| verify_next_event(keyring, &mut at, event)).map_err(broken)?;
    let Some(last) = old.last() else { return Ok(false) };

    // Never move the cutoff backwards: the retention period may have been shorter before.
    let cutoff = earlier.map_or(cutoff, |earlier| earlier.cutoff.max(cutoff));
    let mut checkpoint = Checkpoint {
        id: chain,
        seq: last.seq,
        last_mac: last.mac.clone(),
        cutoff,
        mac: Vec::new(),
    };
    checkpoint.mac = checkpoint_mac(keyring, &checkpoint);
    events::prune(&mut tx, from, &checkpoint).await?;
    tx.commit().await?;
    Ok(true)
}

/// The head that precedes a chain's first remaining event, taken from its verified checkpoint.
fn starting_head(
    keyring: &Keyring,
    checkpoint: Option<&Checkpoint>,
) -> Result<ChainHead, ChainFault> {
    match checkpoint {
        None => Ok(ChainHead::default()),
        Some(it) if it.mac == checkpoint_mac(keyring, it) => {
            Ok(ChainHead { seq: it.seq, link: keyring.link_after(&it.last_mac) })
        }
        Some(_) => Err(ChainFault::InvalidCheckpoint),
    }
}

fn checkpoint_mac(keyring: &Keyring, it: &Checkpoint) -> Vec<u8> {
    let numbers = [it.seq, it.cutoff.millis()].map(i64::to_be_bytes);
    keyring.checkpoint_mac(&[it.id.as_bytes(), numbers.as_flattened(), &it.last_mac].concat())
}
