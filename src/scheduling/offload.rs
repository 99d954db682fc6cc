//! Moves CPU-heavy work off the async worker threads that serve token requests.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::LazyLock;
use std::task::Poll;

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};
use tokio::sync::{Semaphore, oneshot};

use super::{FairShare, Lane};

/// Limits each lane to one thread at a time, which also bounds the memory that it uses for parsing.
static CPU_SLOTS: LazyLock<FairShare<Option<Lane>>> =
    LazyLock::new(|| FairShare::new(1, cpu_slot_count()));

thread_local! {
    static HOLDS_CPU_SLOT: Cell<bool> = const { Cell::new(false) };
}

/// Builds a runtime with one blocking thread per CPU slot, plus a few spare. Each offloaded poll
/// hands its worker's tasks to another thread, so without this cap a busy node would start hundreds
/// of threads, each with its own allocator heap. Because of the cap, do not use `spawn_blocking` on
/// this runtime for anything that blocks for long.
pub fn build_runtime() -> std::io::Result<Runtime> {
    Builder::new_multi_thread().enable_all().max_blocking_threads(cpu_slot_count() + 4).build()
}

fn cpu_slot_count() -> usize {
    core_count().max(8)
}

fn core_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Runs `work` without blocking other tasks, however long it computes between two `await`s. Each
/// poll first acquires the lane's CPU slot, and the slot is released while `work` waits for I/O.
pub async fn offload<F: Future>(work: F) -> F::Output {
    // Boxed to keep work that is seldom needed out of its caller's future.
    let mut work = Box::pin(work);
    if HOLDS_CPU_SLOT.get() || Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        // Already offloaded, or on a single-threaded runtime. Yield so that the lane's other
        // requests can run first.
        tokio::task::yield_now().await;
        return work.await;
    }
    loop {
        let slot = CPU_SLOTS.acquire(Lane::current(), 1).await;
        let step = poll_fn(|context| {
            let _marker = CpuSlotMarker::set();
            Poll::Ready(tokio::task::block_in_place(|| work.as_mut().poll(context)))
        });
        if let Poll::Ready(output) = step.await {
            return output;
        }
        drop(slot);
        // `work` returned `Pending`, so it has registered this task's waker.
        futures_util::pending!();
    }
}

/// Runs a computation of tens of milliseconds or more on a thread of its own. It takes no lane's CPU
/// slot, and such work together uses at most half the cores.
pub async fn in_background<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    static THREADS: LazyLock<Semaphore> =
        LazyLock::new(|| Semaphore::new(core_count().div_ceil(2)));
    let permit = THREADS.acquire().await;
    let (reply, response) = oneshot::channel();
    std::thread::spawn(move || {
        // The request may have been cancelled.
        let _ = reply.send(work());
        drop(permit);
    });
    response.await.expect("the work does not panic")
}

pub async fn offload_if<F: Future>(may_be_slow: bool, work: F) -> F::Output {
    if may_be_slow { offload(work).await } else { work.await }
}

/// Clears [`HOLDS_CPU_SLOT`] on drop, even if the work panics.
struct CpuSlotMarker;

impl CpuSlotMarker {
    fn set() -> Self {
        HOLDS_CPU_SLOT.set(true);
        Self
    }
}

impl Drop for CpuSlotMarker {
    fn drop(&mut self) {
        HOLDS_CPU_SLOT.set(false);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn blocked_work_leaves_the_only_worker_free() {
        let (started, has_started) = tokio::sync::oneshot::channel();
        let (release, released) = mpsc::channel();
        let blocked = tokio::spawn(offload(async move {
            // A nested call must not wait for the CPU slot that its caller already holds.
            offload(async { started.send(()).unwrap() }).await;
            released.recv().unwrap()
        }));
        has_started.await.unwrap();
        tokio::spawn(async move { release.send("released").unwrap() });
        assert_eq!(blocked.await.unwrap(), "released");
    }
}
