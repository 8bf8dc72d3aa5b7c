//! The `yearly`, `daily` and `duty` shapes of an object, and which of them a run follows.

use std::sync::Arc;

use super::loadshape::LoadShape;
use crate::grid::circuit::Shape;
use crate::import::dss::SeriesMode;
use crate::import::dss::build::Builder;
use crate::import::dss::report::Outcome;
use crate::import::dss::value::Value;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Shapes {
    yearly: Option<usize>,
    daily: Option<usize>,
    duty: Option<usize>,
}

impl Shapes {
    /// Sets the one that the property's name ends in to an object of a class, and gives that.
    pub fn set(&mut self, v: &mut Value<'_>, class: &str) -> Outcome<Option<usize>> {
        let own = match v.property {
            "yearly" | "tyearly" => &mut self.yearly,
            "daily" | "tdaily" => &mut self.daily,
            _ => &mut self.duty,
        };
        *own = v.optional(class)?;
        Ok(*own)
    }

    /// The same for a machine, whose daily shape does not stand in for a yearly one.
    pub fn of_machine(self, b: &Builder<'_>) -> Self {
        Self { daily: self.daily.filter(|_| b.series != Some(SeriesMode::Yearly)), ..self }
    }

    /// The shape of the time series, else the daily one. For a snapshot it is the first there is, and is not read.
    pub fn get(self, b: &mut Builder<'_>) -> Outcome<Option<Arc<Shape>>> {
        match b.series {
            None => {
                let first = self.yearly.or(self.daily).or(self.duty);
                Ok(first.and_then(|index| b.script.store.get_mut::<LoadShape>(index)?.shape()))
            }
            Some(SeriesMode::Yearly) => LoadShape::read(b.script, self.yearly.or(self.daily)),
            Some(SeriesMode::Duty) => LoadShape::read(b.script, self.duty.or(self.daily)),
            Some(_) => LoadShape::read(b.script, self.daily),
        }
    }

    /// The same, with the duty shape so many hours ahead, and the yearly one too if `also_yearly`.
    pub fn shifted(self, b: &mut Builder<'_>, start: f64, also_yearly: bool) -> Outcome<Option<Arc<Shape>>> {
        let is_shifted = match b.series {
            Some(SeriesMode::Duty) => self.duty.is_some(),
            Some(SeriesMode::Yearly) => self.yearly.is_some() && also_yearly,
            _ => false,
        };
        let shift = |shape: Arc<Shape>| Arc::new(Shape { start, ..(*shape).clone() });
        Ok(self.get(b)?.map(|shape| if is_shifted && start != 0.0 { shift(shape) } else { shape }))
    }
}
