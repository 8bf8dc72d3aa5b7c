//! `xycurve`: a piecewise linear function.

use std::rc::Rc;

use crate::dss::arrays::Layout;
use crate::dss::report::Outcome;
use crate::dss::store::Object;
use crate::dss::value::Value;

/// Each use looks through the points, so a curve is kept far smaller than a load shape.
const MAX_POINTS: usize = 10_000;

#[derive(Clone, Default)]
pub(super) struct Curve {
    count: usize,
    x: Rc<[f64]>,
    y: Rc<[f64]>,
}

impl Curve {
    /// Beyond its ends the curve goes on straight.
    pub fn at(&self, x: f64) -> Outcome<f64> {
        match self.x.len().min(self.y.len()) {
            0 => Err("its curve has no points; give `npts` before the arrays".into()),
            1 => Ok(self.y[0]),
            count => {
                let after = self.x[..count].partition_point(|&point| point <= x).clamp(1, count - 1);
                let (run, rise) = (self.x[after] - self.x[after - 1], self.y[after] - self.y[after - 1]);
                Ok(self.y[after] + if run == 0.0 { 0.0 } else { (x - self.x[after]) * rise / run })
            }
        }
    }
}

impl Object for Curve {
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
        Ok(())
    }
}
