//! `xycurve`: a piecewise linear function.

use std::rc::Rc;

use crate::grid::circuit::Curve;
use crate::import::dss::arrays::Layout;
use crate::import::dss::report::Outcome;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

/// Each use looks through the points, so a curve is kept far smaller than a load shape.
const MAX_POINTS: usize = 10_000;

#[derive(Clone, Default)]
pub(super) struct XyCurve {
    count: usize,
    x: Rc<[f64]>,
    y: Rc<[f64]>,
    curve: Option<Curve>,
}

impl XyCurve {
    /// The curve that an object refers to, if it refers to one.
    pub fn get(store: &Store, index: Option<usize>) -> Outcome<Option<Curve>> {
        let points = |index: usize| {
            let curve = store.get::<Self>(index)?.curve.clone();
            Ok(curve.ok_or("its curve has no points; give `npts` before the arrays")?)
        };
        index.map(points).transpose()
    }
}

impl Object for XyCurve {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "npts" => self.count = v.whole(0..=MAX_POINTS)?,
            "xarray" => self.x = v.exactly(self.count)?.into(),
            "yarray" => self.y = v.exactly(self.count)?.into(),
            "points" => {
                let numbers = v.numbers(2 * MAX_POINTS)?;
                self.count = numbers.len() / 2;
                [self.x, self.y] = [0, 1].map(|k| numbers.chunks_exact(2).map(|pair| pair[k]).collect());
            }
            "csvfile" | "sngfile" | "dblfile" => {
                for (column, values) in [&mut self.x, &mut self.y].into_iter().enumerate() {
                    let series =
                        v.file_series(v.text, Layout::of_property(v.property, column, 2), self.count)?;
                    *values = v.script.load(&series)?.into();
                }
            }
            _ => return Err(v.unhandled()),
        }
        self.curve = Curve::new(&self.x, &self.y);
        v.script.charge(16 * self.x.len())
    }
}
