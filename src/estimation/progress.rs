//! Word of what a long call is doing.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;

type Listener = dyn Fn(&str) + Send + Sync + RefUnwindSafe;

/// Hears each stage of a long call as it begins, such as `calibrating: phases`. The default hears nothing.
#[derive(Clone, Default)]
pub struct Progress(Option<Arc<Listener>>);

impl Progress {
    /// Calls `listener` with a few words for each stage. The words may change between releases.
    pub fn new(listener: impl Fn(&str) + Send + Sync + RefUnwindSafe + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    pub(crate) fn report(&self, stage: &str) {
        self.0.iter().for_each(|listener| listener(stage));
    }
}

impl fmt::Debug for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Progress").finish_non_exhaustive()
    }
}
