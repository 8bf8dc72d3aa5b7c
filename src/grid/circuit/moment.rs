//! The time at which a circuit is solved, and the signals that dispatch its generators and batteries.

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moment {
    /// Since midnight of the first day.
    pub seconds: f64,
    /// Seconds from one time step to the next.
    pub step: f64,
    /// False in a snapshot, where every shape counts as one.
    pub follows_shapes: bool,
    /// The level of all load, and the price of energy. None while a script is only being read.
    pub load_level: Option<f64>,
    pub price: Option<f64>,
}

/// One of the signals of a [`Moment`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Signal {
    LoadLevel,
    Price,
}

impl Moment {
    /// Whole hours and the rest are added last, as in OpenDSS, since rounding decides a step halfway between points.
    pub fn hour(&self) -> f64 {
        self.seconds.div_euclid(3600.0) + self.seconds.rem_euclid(3600.0) / 3600.0
    }

    pub fn hour_of_day(&self) -> f64 {
        self.hour().rem_euclid(24.0)
    }

    /// Whether an hour of the day, if it is above zero, is less than so many steps away.
    pub fn is_near(&self, hour_of_day: f64, steps: f64) -> bool {
        hour_of_day > 0.0 && (self.hour_of_day() - hour_of_day).abs() < steps * self.step / 3600.0
    }

    pub fn signal(&self, signal: Signal) -> Option<f64> {
        match signal {
            Signal::LoadLevel => self.load_level,
            Signal::Price => self.price,
        }
    }
}
