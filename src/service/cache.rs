//! A cache that is bounded in bytes.
//!
//! Every request reads it several times, so it is a quick_cache, whose reads cost a fraction of
//! moka's. Moka serves where entries must expire.

use std::hash::Hash;
use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};

/// Nothing larger than one shard is kept.
const SHARD_BYTES: u64 = 8 << 20;
const USUAL_ITEM_BYTES: u64 = 4000;

pub struct SizedCache<K, T>(Cache<K, (Arc<T>, usize), BySize>);

#[derive(Clone)]
struct BySize;

impl<K, T> Weighter<K, (T, usize)> for BySize {
    fn weight(&self, _: &K, &(_, bytes): &(T, usize)) -> u64 {
        bytes as u64
    }
}

impl<K: Eq + Hash, T> SizedCache<K, T> {
    pub fn new(bytes: u64) -> Self {
        let options = OptionsBuilder::new()
            .weight_capacity(bytes)
            .shards((bytes / SHARD_BYTES) as usize)
            .estimated_items_capacity((bytes / USUAL_ITEM_BYTES) as usize)
            .build()
            .expect("both capacities are given");
        Self(Cache::with_options(options, BySize, Default::default(), Default::default()))
    }

    pub fn get(&self, key: &K) -> Option<Arc<T>> {
        self.0.get(key).map(|(value, _)| value)
    }

    pub fn insert(&self, key: K, value: &Arc<T>, bytes: usize) {
        self.0.insert(key, (value.clone(), bytes));
    }

    pub fn remove(&self, key: &K) {
        self.0.remove(key);
    }
}
