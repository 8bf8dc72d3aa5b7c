//! Word of what a long call is doing.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

type Listener = dyn Fn(&str) + Send + Sync + RefUnwindSafe;
type Heartbeat = dyn Fn() + Send + Sync + RefUnwindSafe;

/// Hears each stage of a long call as it begins, such as `calibrating: phases`. The default hears nothing.
#[derive(Clone, Default)]
pub struct Progress {
    listener: Option<Arc<Listener>>,
    heartbeat: Option<Arc<Heartbeat>>,
}

impl Progress {
    /// Calls `listener` with a few words for each stage. The words may change between releases.
    pub fn new(listener: impl Fn(&str) + Send + Sync + RefUnwindSafe + 'static) -> Self {
        Self { listener: Some(Arc::new(listener)), heartbeat: None }
    }

    /// Also calls `heartbeat` at each stage and each time step, from any thread. It may abandon the call with
    /// [`std::panic::resume_unwind`]; the call's inputs stay as they were.
    #[must_use]
    pub fn with_heartbeat(self, heartbeat: impl Fn() + Send + Sync + RefUnwindSafe + 'static) -> Self {
        Self { heartbeat: Some(Arc::new(heartbeat)), ..self }
    }

    pub(crate) fn beat(&self) {
        self.heartbeat.iter().for_each(|heartbeat| heartbeat());
    }

    pub(crate) fn report(&self, stage: &str) {
        self.beat();
        self.listener.iter().for_each(|listener| listener(stage));
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}
