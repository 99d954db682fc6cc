//! Lets one request load a value while the others that need it wait.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};
use uuid::Uuid;

use crate::service::Result;

/// Serializes requests that need the same slow result, so that only the first does the work.
#[derive(Default)]
pub(in crate::service) struct SingleFlight(parking_lot::Mutex<HashMap<Uuid, Weak<Mutex<()>>>>);

impl SingleFlight {
    pub async fn lock(&self, id: Uuid) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.0.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(&id).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(id, Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }

    pub(super) async fn get_or_load<T, F: Future<Output = Result<Option<T>>>>(
        &self,
        id: Uuid,
        cached: impl Fn() -> Option<T>,
        load: impl FnOnce() -> F,
    ) -> Result<Option<T>> {
        if let hit @ Some(_) = cached() {
            return Ok(hit);
        }
        let _guard = self.lock(id).await;
        match cached() {
            // Boxed so that the rare cache miss does not enlarge every request's future.
            None => Box::pin(load()).await,
            hit => Ok(hit),
        }
    }
}
