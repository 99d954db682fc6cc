//! Lets the requests that are waiting for the same kind of work share one run of it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Lane;

type Queues<Key, In, Out> = Mutex<HashMap<Key, Vec<(In, oneshot::Sender<Out>)>>>;

/// One batch runs at a time for each key, and keys never wait for each other. A batch starts after all
/// its inputs were submitted, so a read in it sees every earlier write. Nothing waits for a batch to
/// fill: the busier the node, the larger they get.
pub struct Batcher<Key, In, Out>(Arc<Queues<Key, In, Out>>);

impl<Key, In, Out> Default for Batcher<Key, In, Out> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<Key, In, Out> Batcher<Key, In, Out>
where
    Key: Copy + Eq + Hash + Send + 'static,
    In: Send + 'static,
    Out: Send + 'static,
{
    /// `run` returns an output for each input, in their order. It is used only if no batch of this key
    /// is running, and then also serves later callers. Returns `None` if it panics.
    pub async fn submit<F>(
        &self,
        key: Key,
        input: In,
        run: impl Fn(Vec<In>) -> F + Send + 'static,
    ) -> Option<Out>
    where
        F: Future<Output = Vec<Out>> + Send + 'static,
    {
        let (reply, response) = oneshot::channel();
        let is_first = match self.0.lock().entry(key) {
            Entry::Occupied(queue) => {
                queue.into_mut().push((input, reply));
                false
            }
            Entry::Vacant(queue) => {
                queue.insert(vec![(input, reply)]);
                true
            }
        };
        if is_first {
            // A task of its own, so that a caller who gives up does not cancel the others' work.
            let worker = Worker { queues: self.0.clone(), key, is_done: false }.run(run);
            match Lane::current() {
                Some(lane) => tokio::spawn(lane.run(worker)),
                None => tokio::spawn(worker),
            };
        }
        response.await.ok()
    }
}

struct Worker<Key: Eq + Hash, In, Out> {
    queues: Arc<Queues<Key, In, Out>>,
    key: Key,
    is_done: bool,
}

impl<Key: Eq + Hash, In, Out> Worker<Key, In, Out> {
    async fn run<F: Future<Output = Vec<Out>>>(mut self, run: impl Fn(Vec<In>) -> F) {
        loop {
            // Let other runnable requests join the batch.
            tokio::task::yield_now().await;
            let Some(batch) = self.next_batch() else { return };
            let (inputs, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            for (output, reply) in run(inputs).await.into_iter().zip(replies) {
                // The request may have been cancelled.
                let _ = reply.send(output);
            }
        }
    }

    fn next_batch(&mut self) -> Option<Vec<(In, oneshot::Sender<Out>)>> {
        let mut queues = self.queues.lock();
        let mut batch = queues.get_mut(&self.key).map(std::mem::take).unwrap_or_default();
        // Nothing is done for a caller who has given up.
        batch.retain(|(_, reply)| !reply.is_closed());
        if batch.is_empty() {
            queues.remove(&self.key);
            self.is_done = true;
            return None;
        }
        Some(batch)
    }
}

impl<Key: Eq + Hash, In, Out> Drop for Worker<Key, In, Out> {
    /// After a panic, fails the waiting callers and lets the next one start a new worker.
    fn drop(&mut self) {
        if !self.is_done {
            self.queues.lock().remove(&self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    async fn with_batch_size(inputs: Vec<u8>) -> Vec<(u8, usize)> {
        assert!(!inputs.contains(&0));
        inputs.iter().map(|&input| (input, inputs.len())).collect()
    }

    #[tokio::test]
    async fn callers_of_one_key_share_a_batch_and_each_gets_its_own_output() {
        let batcher = Batcher::default();
        let calls = [('a', 1), ('b', 2), ('a', 3)]
            .map(|(key, input)| batcher.submit(key, input, with_batch_size));
        assert_eq!(join_all(calls).await, [(1, 2), (2, 1), (3, 2)].map(Some));
    }

    #[tokio::test]
    async fn a_caller_who_has_given_up_is_left_out() {
        let batcher = Batcher::default();
        assert!(batcher.submit('a', 1, with_batch_size).now_or_never().is_none());
        assert_eq!(batcher.submit('a', 2, with_batch_size).await, Some((2, 1)));
    }

    #[tokio::test]
    async fn a_stuck_key_delays_no_other_and_a_panic_fails_only_its_batch() {
        let batcher = Batcher::default();
        let mut stuck = Box::pin(batcher.submit('a', 1, |_| std::future::pending()));
        assert!((&mut stuck).now_or_never().is_none());
        assert_eq!(batcher.submit('b', 0, with_batch_size).await, None);
        assert_eq!(batcher.submit('b', 2, with_batch_size).await, Some((2, 1)));
    }
}
