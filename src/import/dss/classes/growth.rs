//! `growthshape`: the yearly rates at which a load grows until the year of `set year`.

use crate::import::dss::arrays::Layout;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

#[derive(Clone, Default)]
pub(super) struct GrowthShape {
    count: usize,
    /// Each rate holds from its year until the next one.
    years: Vec<f64>,
    rates: Vec<f64>,
}

impl GrowthShape {
    /// The shape `default` that every circuit starts with.
    pub fn usual() -> Self {
        Self { count: 1, years: vec![1.0], rates: vec![1.025] }
    }

    /// The factor on a load in a year. It is one up to the first year of the shape.
    pub fn factor(&self, year: f64) -> Outcome<f64> {
        let years: Vec<f64> = self.years.iter().take(self.count).map(|year| year.round_ties_even()).collect();
        if years.len() < self.count || self.rates.len() < self.count {
            return Err("its growth shape needs a `year` and a `mult` for each of its `npts`".into());
        }
        if !years.is_sorted_by(|earlier, later| earlier < later) {
            return Err("the years of its growth shape must rise".into());
        }

        let ends = years.iter().skip(1).chain([&year]);
        let spans = years.iter().zip(ends).map(|(start, end)| (end.min(year) - start).max(0.0));
        Ok(spans.zip(&self.rates).map(|(span, rate)| rate.powf(span)).product())
    }
}

impl Object for GrowthShape {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "npts" => self.count = v.whole(0..=limits::YEARS)?,
            "year" => self.years = v.exactly(self.count)?,
            "mult" => self.rates = v.exactly(self.count)?,
            "csvfile" | "sngfile" | "dblfile" => {
                for (column, values) in [&mut self.years, &mut self.rates].into_iter().enumerate() {
                    let series =
                        v.file_series(v.text, Layout::of_property(v.property, column, 2), self.count)?;
                    *values = v.script.load(&series)?.to_vec();
                }
                self.count = self.rates.len();
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }

    fn heap_size(&self) -> usize {
        8 * (self.years.len() + self.rates.len())
    }
}
