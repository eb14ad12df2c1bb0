//! Thread pools, and waiting on them without going deaf to the host.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, Result};
use crate::machine::Host;

const POLL_EVERY: Duration = Duration::from_millis(20);

/// The host as a worker thread sees it: a flag that says stop.
#[derive(Clone, Copy)]
pub struct StopFlag<'a>(&'a AtomicBool);

impl StopFlag<'_> {
    pub fn raise(self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Host for StopFlag<'_> {
    fn poll(&mut self) -> Result<()> {
        if self.0.load(Ordering::Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }

    fn call(&mut self, _: usize, _: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        Err(Error::Invalid("a worker thread cannot call the host".to_owned()))
    }
}

/// Runs `work` on a pool of `workers` threads, while this thread polls the host.
pub fn supervise<T: Send>(
    workers: usize,
    host: &mut dyn Host,
    work: impl FnOnce(StopFlag) -> Result<T> + Send,
) -> Result<T> {
    let flag = AtomicBool::new(false);
    let stop = StopFlag(&flag);
    let (sender, receiver) = mpsc::channel();
    pool(workers)?.in_place_scope(|scope| {
        // Sending fails only when the host has stopped the job and no longer listens.
        scope.spawn(move |_| drop(sender.send(work(stop))));
        loop {
            match receiver.recv_timeout(POLL_EVERY) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => host.poll().inspect_err(|_| stop.raise())?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(Error::Failed("a worker thread ended early".to_owned()));
                }
            }
        }
    })
}

/// The pool last used, kept because starting threads costs more than a small job.
fn pool(workers: usize) -> Result<Arc<ThreadPool>> {
    static LAST: Mutex<Option<(u32, Arc<ThreadPool>)>> = Mutex::new(None);
    let build = || match ThreadPoolBuilder::new().num_threads(workers).build() {
        Ok(pool) => Ok(Arc::new(pool)),
        Err(error) => Err(Error::Failed(format!("cannot start {workers} threads: {error}"))),
    };
    // A fork can leave the lock held for ever, so nobody waits for it.
    let Ok(mut last) = LAST.try_lock() else { return build() };
    let process = std::process::id();
    let pool = match last.take() {
        Some((owner, pool)) if owner != process => {
            // Its threads did not survive the fork, and dropping it would try to wake them.
            std::mem::forget(pool);
            build()?
        }
        Some((_, pool)) if pool.current_num_threads() == workers => pool,
        _ => build()?,
    };
    *last = Some((process, pool.clone()));
    Ok(pool)
}
