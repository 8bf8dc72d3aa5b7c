//! `loadshape`, and `tshape` and `priceshape`, which are read alike.

use std::sync::Arc;

use crate::base::linalg::C;
use crate::grid::circuit::{Series, Shape};
use crate::import::dss::arrays::Layout;
use crate::import::dss::limits;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::Object;
use crate::import::dss::value::Value;

/// The shape `default` that every circuit starts with, hour by hour.
const USUAL_DAY: [f64; 24] = [
    0.677, 0.6256, 0.6087, 0.5833, 0.58028, 0.6025, 0.657, 0.7477, 0.832, 0.88, 0.94, 0.989, 0.985, 0.98,
    0.9898, 0.999, 1.0, 0.958, 0.936, 0.913, 0.876, 0.876, 0.828, 0.756,
];

#[derive(Clone, Default)]
pub(in crate::import::dss) struct LoadShape {
    count: usize,
    /// Hours; one if not given.
    interval: Option<f64>,
    active: Option<Series>,
    reactive: Option<Series>,
    hours: Option<Series>,
    actual: bool,
    holds: bool,
    /// Written peaks, and what `action=normalize` divides by in place of the peaks.
    peaks: [Option<f64>; 2],
    bases: [f64; 2],
    /// Whether each series is to be divided by its base or peak, which is left until it is used.
    normalized: [Option<f64>; 2],
    shape: Option<Arc<Shape>>,
    actual_peak: Option<C>,
}

impl LoadShape {
    pub fn usual_day() -> Self {
        Self {
            count: USUAL_DAY.len(),
            active: Some(Series::later(|| Ok(USUAL_DAY.into()))),
            ..Self::default()
        }
    }

    /// The shape that an object refers to, with its files read.
    pub fn read(script: &mut Script, index: Option<usize>) -> Outcome<Option<Arc<Shape>>> {
        let Some(shape) = index.and_then(|index| script.store.get_mut::<Self>(index)?.shape()) else {
            return Ok(None);
        };
        if shape.interval == 0.0 && shape.hours.is_none() {
            return Err("its shape has `interval=0` and no `hour`".into());
        }
        shape.series().try_for_each(|series| script.load(series).map(drop))?;
        Ok(Some(shape))
    }

    /// For a shape of actual kW: the peak, and the kvar at that time.
    pub fn actual_peak(script: &mut Script, index: usize) -> Outcome<Option<C>> {
        let own = script.store.get::<Self>(index)?;
        if !own.actual || own.actual_peak.is_some() {
            return Ok(own.actual_peak);
        }
        let own = own.clone();
        let [active, reactive] = [&own.active, &own.reactive]
            .map(|series| series.as_ref().map_or(Ok(&[][..]), |s| script.load(s)));
        let (active, reactive) = (active?, reactive?);
        script.charge(active.len())?;
        let at = (0..active.len()).rev().max_by(|&a, &b| active[a].abs().total_cmp(&active[b].abs()));
        let kw = at.map(|at| active[at]).or(own.peaks[0]).unwrap_or(1.0);
        let peak =
            Some(C::new(kw, own.peaks[1].or(at.and_then(|at| reactive.get(at).copied())).unwrap_or(0.0)));
        script.store.get_mut::<Self>(index).into_iter().for_each(|shape| shape.actual_peak = peak);
        Ok(peak)
    }

    pub fn shape(&mut self) -> Option<Arc<Shape>> {
        let scaled = |series: Series, base: Option<f64>| match base {
            None => series,
            Some(base) => Series::later(move || {
                let base = if base > 0.0 { base } else { series.peak()?.abs() };
                Ok(series.values()?.iter().map(|x| if base > 0.0 { x / base } else { *x }).collect())
            }),
        };
        if self.shape.is_none() {
            self.shape = Some(Arc::new(Shape {
                active: scaled(self.active.clone()?, self.normalized[0]),
                reactive: self.reactive.clone().map(|series| scaled(series, self.normalized[1])),
                interval: self.interval.unwrap_or(1.0),
                hours: self.hours.clone(),
                actual: self.actual,
                holds: self.holds,
                start: 0.0,
            }));
        }
        self.shape.clone()
    }

    /// Reads a file whose columns are the hour if there is no fixed interval, then p, then perhaps q.
    fn read_file(&mut self, v: &mut Value<'_>) -> Outcome {
        let (first, count) = (usize::from(self.interval == Some(0.0)), self.count);
        let mut column =
            |k: usize| v.file_series(v.text, Layout::of_property(v.property, k, first + 1), count).map(Some);
        self.active = column(first)?;
        if first == 1 {
            self.hours = column(0)?;
        }
        if v.property == "pqcsvfile" {
            self.reactive =
                Some(v.file_series(v.text, Layout::of_property(v.property, first + 1, 1), count)?);
        }
        Ok(())
    }
}

impl Object for LoadShape {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        (self.shape, self.actual_peak) = (None, None);
        let property = v.property;
        match property {
            "npts" => self.count = v.whole(0..=limits::ARRAY)?,
            "interval" => self.interval = Some(v.not_negative()?),
            "minterval" => self.interval = Some(v.not_negative()? / 60.0),
            "sinterval" => self.interval = Some(v.not_negative()? / 3600.0),
            "mult" | "pmult" | "temp" | "price" => {
                (self.active, self.normalized[0]) = (Some(v.series(self.count)?), None)
            }
            "qmult" => (self.reactive, self.normalized[1]) = (Some(v.series(self.count)?), None),
            "hour" => {
                self.hours = Some(v.series(self.count)?);
                if super::CLASSES[v.own().class].name == "loadshape" {
                    self.interval = Some(0.0);
                }
            }
            "interpolation" => self.holds = v.choice(&[("avg", false), ("edge", true)])?,
            "csvfile" | "pqcsvfile" | "sngfile" | "dblfile" => self.read_file(v)?,
            "mode" if v.choice(&[("default", false), ("carryover", true)])? => v.unsupported(),
            "mode" => {}
            "useactual" => self.actual = v.flag()?,
            "pmax" => self.peaks[0] = Some(v.number()?),
            "qmax" => self.peaks[1] = Some(v.number()?),
            "pbase" => self.bases[0] = v.number()?,
            "qbase" => self.bases[1] = v.number()?,
            "action" => {
                if v.choice(&[("normalize", true), ("dblsave", false), ("sngsave", false)])?
                    && self.active.is_some()
                {
                    (self.normalized, self.actual) = (self.bases.map(Some), false);
                }
            }
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }
}
