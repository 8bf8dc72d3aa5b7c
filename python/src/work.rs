//! Runs the library on threads of its own, while the calling thread passes on its progress and listens for Ctrl-C.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use phaseless::Progress;
use pyo3::prelude::*;
use serde_json::Value;

use crate::errors::{exception, misuse, raise};

/// Too short for a person to notice after Ctrl-C.
const PATIENCE: Duration = Duration::from_millis(50);

/// As much as a program's main thread has.
const STACK_BYTES: usize = 8 << 20;

/// What the work and its caller tell each other.
#[derive(Default)]
pub struct Watch {
    stage: Mutex<String>,
    is_abandoned: AtomicBool,
}

impl Watch {
    /// Ends the work if its caller has gone.
    pub fn check(&self) {
        if self.is_abandoned.load(Ordering::Relaxed) {
            resume_unwind(Box::new("abandoned"));
        }
    }

    pub fn report(&self, stage: &str) {
        self.check();
        stage.clone_into(&mut self.stage.lock().unwrap_or_else(PoisonError::into_inner));
    }

    pub fn progress(self: &Arc<Self>) -> Progress {
        let (listener, heartbeat) = (self.clone(), self.clone());
        Progress::new(move |stage| listener.report(stage)).with_heartbeat(move || heartbeat.check())
    }
}

/// How a long call is to run.
#[pyclass(frozen, module = "phaseless._native")]
#[derive(Default)]
pub struct Work {
    /// Zero stands for all cores.
    threads: usize,
    /// Is told the present stage, again and again.
    listener: Option<Py<PyAny>>,
}

#[pymethods]
impl Work {
    #[new]
    fn new(threads: usize, listener: Option<Py<PyAny>>) -> Self {
        Self { threads, listener }
    }
}

impl Work {
    pub fn single() -> Self {
        Self { threads: 1, listener: None }
    }

    pub fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&Arc<Watch>) -> phaseless::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        // A pool that outlived the call would have no threads in a forked process.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(self.threads).stack_size(STACK_BYTES).build();
        let pool = pool.map_err(|error| misuse(&format!("`threads`: {error}")))?;

        let (watch, (sender, receiver)) = (Arc::new(Watch::default()), channel());
        let shared = watch.clone();
        pool.spawn(move || drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(&shared))))));

        match self.wait(py, &watch, receiver) {
            Ok(Ok(outcome)) => outcome.map_err(raise),
            Ok(Err(_)) => Err(exception("internal", "a fault in phaseless ended the call", &Value::Null)),
            Err(interruption) => {
                watch.is_abandoned.store(true, Ordering::Relaxed);
                Err(interruption)
            }
        }
    }

    fn wait<T: Send>(&self, py: Python<'_>, watch: &Watch, mut receiver: Receiver<T>) -> PyResult<T> {
        loop {
            let waiting = &mut receiver;
            if let Ok(outcome) = py.detach(move || waiting.recv_timeout(PATIENCE)) {
                return Ok(outcome);
            }

            py.check_signals()?;
            if let Some(listener) = &self.listener {
                let stage = watch.stage.lock().unwrap_or_else(PoisonError::into_inner).clone();
                listener.call1(py, (stage,))?;
            }
        }
    }
}
