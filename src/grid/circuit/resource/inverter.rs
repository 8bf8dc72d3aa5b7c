//! An inverter's limits: what becomes of the kW on offer, and which vars go with them.

use crate::base::linalg::C;
use crate::grid::circuit::{Curve, kvar_per_kw};

#[derive(Clone, Debug)]
pub(crate) struct Inverter {
    pub kva: f64,
    pub on: bool,
    /// Shares of `kva` at which it starts and stops.
    pub cut_in: f64,
    pub cut_out: f64,
    /// By DC power per unit of `kva`.
    pub efficiency: Option<Curve>,
    pub pf: f64,
    /// Set vars, in place of `pf`.
    pub kvar: Option<f64>,
    /// The most kvar that it gives, and that it takes.
    pub var_limits: [f64; 2],
    /// Shares of the rated kW below which it gives no vars, and below which its limits ramp down.
    pub no_vars_below: f64,
    pub full_vars_from: f64,
    pub vars_need_power: bool,
    pub watts_first: bool,
    pub pf_first: bool,
    /// What a control has set: the most kW, and the power factor that `pf_first` keeps.
    pub kw_limit: Option<f64>,
    pub held_pf: Option<f64>,
    /// What it puts out, and its limits on vars at that power.
    pub output: C,
    pub present_var_limits: [f64; 2],
    /// Whether its last kvar have stayed in place of the set ones.
    pub kvar_is_stale: bool,
}

impl Inverter {
    pub fn new(kva: f64, cut: f64) -> Self {
        Self {
            kva,
            on: true,
            cut_in: cut,
            cut_out: cut,
            efficiency: None,
            pf: 1.0,
            kvar: None,
            var_limits: [kva; 2],
            no_vars_below: 0.0,
            full_vars_from: 0.0,
            vars_need_power: false,
            watts_first: false,
            pf_first: false,
            kw_limit: None,
            held_pf: None,
            output: C::ZERO,
            present_var_limits: [kva; 2],
            kvar_is_stale: false,
        }
    }

    pub fn efficiency_at(&self, dc_kw: f64) -> f64 {
        self.efficiency.as_ref().map_or(1.0, |curve| curve.at(dc_kw / self.kva))
    }

    /// The DC kW under which it stops if it is on, or stays off.
    pub fn threshold(&self) -> f64 {
        self.kva * if self.on { self.cut_out } else { self.cut_in }
    }

    /// The kW or kvar that its rating leaves beside so many of the other.
    pub fn room_beside(&self, used: f64) -> f64 {
        (self.kva * self.kva - used * used).max(0.0).sqrt()
    }

    /// Whether it may give vars.
    pub fn has_vars(&self) -> bool {
        self.on || !self.vars_need_power
    }

    /// Sets its output when `kw` is on offer. An idle battery's vars ignore the ramp and the priorities.
    pub(super) fn put_out(&mut self, kw: f64, rated_kw: f64, is_idle: bool) {
        let wanted = self.kvar.unwrap_or(kw * kvar_per_kw(self.pf));
        (self.present_var_limits, self.kvar_is_stale) = (self.var_limits, false);

        let mut output = match self.var_limits {
            [gives, takes] if is_idle => C::new(kw, wanted.min(gives).max(-takes)),
            _ => self.within_var_limits(C::new(kw, wanted), kw.abs() / rated_kw),
        };
        if !self.has_vars() {
            output.im = 0.0;
        }
        self.output = self.within_rating(output, is_idle);
    }

    /// `loading` is its kW as a share of the rated ones.
    fn within_var_limits(&mut self, C { re: kw, im: wanted }: C, loading: f64) -> C {
        let side = usize::from(wanted <= 0.0);
        let (limit, ramp_start) = (self.var_limits[side], self.kva * self.cut_out);

        if loading < self.no_vars_below {
            self.present_var_limits = [0.0; 2];
            return C::from(kw);
        } else if loading < self.full_vars_from && kw.abs() < ramp_start * self.efficiency_at(ramp_start) {
            // Below the ramp OpenDSS applies no limit, and does not take up set vars.
            self.kvar_is_stale = self.kvar.is_some_and(|set| set != self.output.im);
            return C::new(kw, if self.kvar.is_some() { self.output.im } else { wanted });
        } else if loading < self.full_vars_from {
            let ramped = limit * loading / self.full_vars_from;
            if wanted != 0.0 {
                self.present_var_limits[side] = ramped;
            }
            return C::new(kw, wanted.abs().min(ramped).copysign(wanted));
        }

        // With a power factor, OpenDSS goes to the limit once the vars pass the smaller of the two.
        let is_beyond = match self.kvar {
            Some(_) => wanted != 0.0 && wanted.abs() >= limit,
            None => wanted.abs() > self.var_limits[0].min(self.var_limits[1]),
        };
        let kw_at_limit = match self.held_pf {
            _ if !self.pf_first => kw,
            Some(pf) if kw != 0.0 => (limit / kvar_per_kw(pf)).copysign(kw),
            _ => kw * limit / wanted.abs(),
        };
        if is_beyond { C::new(kw_at_limit, limit.copysign(wanted)) } else { C::new(kw, wanted) }
    }

    fn within_rating(&self, output: C, is_idle: bool) -> C {
        let C { re: kw, im: kvar } = output;
        match self.held_pf {
            _ if output.norm_sqr().sqrt() <= self.kva => output,
            Some(pf) if self.pf_first => {
                C::new((self.kva * pf).copysign(kw), self.room_beside(self.kva * pf).copysign(kvar))
            }
            _ if self.pf_first && !is_idle => output * self.kva / output.norm(),
            _ if self.watts_first || is_idle => C::new(kw.min(self.kva), self.room_beside(kw).copysign(kvar)),
            _ => C::new(self.room_beside(kvar).copysign(kw), kvar),
        }
    }
}
