//! `transformer`, `autotrans` and `xfmrcode`.

use super::terminals::wye_volts;
use crate::base::linalg::C;
use crate::grid::circuit::{self, BranchModel};
use crate::import::dss::build::Builder;
use crate::import::dss::condition::Shown;
use crate::import::dss::limits;
use crate::import::dss::options::Settings;
use crate::import::dss::report::Outcome;
use crate::import::dss::script::Script;
use crate::import::dss::store::{Object, Store};
use crate::import::dss::value::Value;

/// Siemens of a star point that is grounded through zero ohms.
const SOLID_GROUND: f64 = 1e6;

/// What OpenDSS lets a transformer carry for good where the script gives no `normhkva`, as a share of its kVA.
const NORMAL_LOADING: f64 = 1.1;

/// The series winding of an autotransformer that has one voltage on both sides, as a share of that voltage.
const LEAST_SERIES_SHARE: f64 = 1e-4;

#[derive(Clone, PartialEq)]
pub(super) struct Winding {
    delta: bool,
    kv: f64,
    kva: f64,
    /// Per unit on the first winding's kVA.
    resistance: f64,
    /// Ohms from the star point to ground; a negative resistance means none.
    neutral: C,
    pub tap: f64,
    min_tap: f64,
    max_tap: f64,
    steps: f64,
}

const WINDING: Winding = Winding {
    delta: false,
    kv: 12.47,
    kva: 1000.0,
    resistance: 0.002,
    neutral: C::new(-1.0, 0.0),
    tap: 1.0,
    min_tap: 0.9,
    max_tap: 1.1,
    steps: 32.0,
};

impl Winding {
    fn tap_step(&self) -> f64 {
        (self.max_tap - self.min_tap) / self.steps
    }

    pub fn set_tap_number(&mut self, steps: f64) {
        self.tap = (0.5 * (self.min_tap + self.max_tap) + steps * self.tap_step())
            .min(self.max_tap)
            .max(self.min_tap);
    }

    /// Sets a property such as `kv`, or its item of an array such as `kvs`.
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        match v.property {
            "conn" | "conns" => {
                let is_series =
                    super::CLASSES[v.own().class].name == "autotrans" && v.text.starts_with(['s', 'S']);
                self.delta = !is_series && v.delta()?;
            }
            "kv" | "kvs" => self.kv = v.positive()?,
            "kva" | "kvas" => self.kva = v.positive()?,
            "tap" | "taps" => self.tap = v.positive()?,
            "%r" | "%rs" => self.resistance = v.percent()?,
            "rneut" => self.neutral.re = v.number()?,
            "xneut" => self.neutral.im = v.number()?,
            "mintap" => self.min_tap = v.number()?,
            "maxtap" => self.max_tap = v.number()?,
            "numtaps" => self.steps = v.whole(0..=1_000_000)? as f64,
            _ => return Err(v.unhandled()),
        }
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct Transformer {
    phases: usize,
    pub windings: Vec<Winding>,
    active: usize,
    /// Per-unit reactances of the winding pairs 1-2, 1-3, ..., 2-3, ...
    reactances: Vec<f64>,
    /// `xhl`, `xht` and `xlt`. If a command writes any, all three replace `reactances` at its end.
    named: [f64; 3],
    named_fresh: bool,
    resistance_written: bool,
    /// Per-unit no-load loss and magnetizing current.
    core: C,
    anti_float: f64,
    low_side_leads: bool,
    constant_x_over_r: bool,
    hertz: f64,
    /// Its first winding is in series with its second, and is rated at the voltage of both.
    is_auto: bool,
}

impl Transformer {
    /// A transformer starts with a reactance of 7 %, and a code with none.
    pub fn new(settings: &Settings, reactance: f64) -> Self {
        Self {
            phases: 3,
            windings: vec![WINDING; 2],
            active: 0,
            reactances: vec![reactance],
            named: [0.07, 0.35, 0.30],
            named_fresh: false,
            resistance_written: false,
            core: C::default(),
            anti_float: 1e-6,
            low_side_leads: false,
            constant_x_over_r: false,
            hertz: settings.base_frequency,
            is_auto: false,
        }
    }

    pub fn auto(settings: &Settings) -> Self {
        let mut auto = Self { is_auto: true, ..Self::new(settings, 0.1) };
        (auto.named[0], auto.windings) = (0.1, auto.new_windings(2));
        auto
    }

    fn new_windings(&self, count: usize) -> Vec<Winding> {
        let kv = |k: usize| if k == 0 && self.is_auto { 115.0 } else { WINDING.kv };
        (0..count).map(|k| Winding { kv: kv(k), ..WINDING }).collect()
    }

    /// The rated volts across a winding.
    fn volts(&self, winding: usize) -> f64 {
        let own = &self.windings[winding];
        match own.kv - self.windings[1].kv {
            _ if winding > 0 || !self.is_auto => wye_volts(own.kv, if own.delta { 1 } else { self.phases }),
            0.0 => LEAST_SERIES_SHARE * own.kv * 1e3,
            series_kv => wye_volts(series_kv, self.phases),
        }
    }

    /// The per-unit impedance between two windings. An autotransformer's values are those between its terminals,
    /// which are carried over to its series winding.
    fn impedance(&self, i: usize, k: usize, frequency_ratio: f64) -> C {
        let (count, x) = (self.windings.len(), &self.reactances);
        let (common_share, stated) =
            (self.volts(1) / self.volts(0), x[i * count - i * (i + 1) / 2 + k - i - 1]);
        let (scale, reactance) = match (i, k) {
            (0, 1) if self.is_auto => ((1.0 + common_share).powi(2), stated),
            (0, 2) if self.is_auto => {
                (1.0, (1.0 + common_share) * (x[0] * common_share + stated) - x[2] * common_share)
            }
            _ => (1.0, stated),
        };

        let resistance = self.windings[i].resistance + self.windings[k].resistance;
        C::new(
            resistance * if self.constant_x_over_r { frequency_ratio } else { 1.0 },
            reactance * frequency_ratio,
        ) * scale
    }

    fn set_named(&mut self, which: usize, v: &mut Value<'_>) -> Outcome {
        self.named[which] = match v.percent()? {
            0.0 => {
                v.warn(&format!("OpenDSS replaces `{}=0` with a very large reactance", v.property));
                [7.0, 35.0, 30.0][which]
            }
            reactance => reactance,
        };
        if self.windings.len() > 3 {
            v.warn(&format!("`{}` has no effect with more than three windings; use `xscarray`", v.property));
        }
        self.named_fresh = true;
        Ok(())
    }

    fn set_each(&mut self, v: &mut Value<'_>) -> Outcome {
        let mut windings = self.windings.iter_mut().enumerate();
        v.each(windings.len(), |item| match windings.next() {
            Some((terminal, _)) if item.property == "buses" => item.connect(terminal),
            Some((_, winding)) => winding.set(item),
            None => Ok(()),
        })?;
        self.active = self.windings.len() - 1;
        Ok(())
    }

    fn apply_named(&mut self) {
        if std::mem::take(&mut self.named_fresh) && self.windings.len() <= 3 {
            self.reactances.iter_mut().zip(self.named).for_each(|(reactance, named)| *reactance = named);
        }
    }
}

impl Object for Transformer {
    fn set(&mut self, v: &mut Value<'_>) -> Outcome {
        let count = self.windings.len();
        let active = self.active.min(count - 1);

        match v.property {
            "phases" => self.phases = v.conductors()?,
            "windings" => {
                let count = v.whole(2..=limits::PARTS)?;
                if self.windings != self.new_windings(self.windings.len()) {
                    v.warn("`windings` resets every winding, so the values before it are lost");
                }
                self.windings = self.new_windings(count);
                self.reactances.resize(count * (count - 1) / 2, 0.3);
                v.script.charge(self.heap_size())?;
            }
            "wdg" => self.active = v.index(count)?,
            "bus" => v.connect(active)?,
            "buses" | "conns" | "kvs" | "kvas" | "taps" | "%rs" => self.set_each(v)?,
            "kva" => {
                self.windings[active].set(v)?;
                let kva = self.windings[active].kva;
                if active == 0 || count == 2 {
                    if active == 1 && ![kva, WINDING.kva].contains(&self.windings[0].kva) {
                        v.warn("the second winding's `kva` replaces the first one's");
                    }
                    self.windings.iter_mut().for_each(|winding| winding.kva = kva);
                }
            }
            "xhl" | "x12" | "xhx" => self.set_named(0, v)?,
            "xht" | "x13" => self.set_named(1, v)?,
            "xlt" | "x23" | "xxt" => self.set_named(2, v)?,
            "xscarray" => {
                self.reactances = v.exactly(self.reactances.len())?.iter().map(|x| x / 100.0).collect()
            }
            "%loadloss" => {
                let half = v.percent()? / 2.0;
                if self.resistance_written
                    && self.windings[..2].iter().any(|winding| (winding.resistance - half).abs() > 1e-9)
                {
                    v.warn("`%loadloss` replaces the resistances of the first two windings");
                }
                self.windings[..2].iter_mut().for_each(|winding| winding.resistance = half);
            }
            "%noloadloss" => self.core.re = v.percent()?,
            "%imag" => self.core.im = v.percent()?,
            "ppm_antifloat" => self.anti_float = v.number()? * 1e-6,
            "leadlag" => {
                self.low_side_leads =
                    v.choice(&[("lag", false), ("lead", true), ("ansi", false), ("euro", true)])?
            }
            "xrconst" => self.constant_x_over_r = v.flag()?,
            "basefreq" => self.hertz = v.positive()?,
            "xfmrcode" if self.is_auto => v.unsupported(),
            "xfmrcode" => {
                let index = v.object("xfmrcode")?;
                let code = v.script.store.get::<Self>(index)?.clone();
                if self.named_fresh || self.windings.iter().any(|winding| *winding != WINDING) {
                    v.warn("`xfmrcode` overrides the winding values and reactances before it");
                }
                let Self { active, named_fresh, low_side_leads, constant_x_over_r, hertz, .. } = *self;
                *self = Self {
                    active,
                    named_fresh,
                    low_side_leads,
                    constant_x_over_r,
                    hertz,
                    resistance_written: false,
                    ..code
                };
                v.own().rating = v.script.store.entries[index].rating;
                self.apply_named();
                v.script.charge(self.heap_size())?;
            }
            _ => self.windings[active].set(v)?,
        }

        if self.is_auto {
            self.windings[..2].iter_mut().for_each(|winding| winding.delta = false);
        }
        self.resistance_written |= matches!(v.property, "%r" | "%rs");
        Ok(())
    }

    fn finish(&mut self, _: &mut Script, _: usize) -> Outcome {
        self.apply_named();
        Ok(())
    }

    fn after_like(&mut self, before: &dyn std::any::Any) -> Option<&'static str> {
        let own: &Self = before.downcast_ref()?;
        let kept = |t: &Self| (t.core.im, t.anti_float, t.low_side_leads);
        let lost = kept(self) != kept(own);
        (self.core.im, self.anti_float, self.low_side_leads) = kept(own);
        (self.active, self.named_fresh, self.resistance_written) = (own.active, own.named_fresh, false);
        lost.then_some("`%imag`, `ppm_antifloat` or `leadlag`")
    }

    fn heap_size(&self) -> usize {
        size_of_val(&self.windings[..]) + size_of_val(&self.reactances[..])
    }

    fn shown(&self, property: &str, _: &Store) -> Option<Shown> {
        Some(Shown::Number(match property {
            "kv" => self.windings[self.active].kv,
            "kva" => self.windings[self.active].kva,
            "phases" => return Some(Shown::Count(self.phases)),
            "windings" => return Some(Shown::Count(self.windings.len())),
            _ => return None,
        }))
    }

    fn build(&mut self, b: &mut Builder<'_>) -> Outcome {
        let (count, windings, ratio) =
            (self.windings.len(), &self.windings, b.script.settings.frequency / self.hertz);
        let va = windings[0].kva * 1e3 / self.phases as f64;
        if self.reactances.contains(&0.0) {
            b.warn("a reactance between two windings is zero; an xfmrcode needs `xhl` or `xscarray`");
        }

        let between = |i: usize, k: usize| self.impedance(i, k, ratio) / va;
        let winding = |(index, w): (usize, &Winding)| circuit::Winding {
            delta: w.delta,
            volts: self.volts(index),
            min_tap: w.min_tap,
            max_tap: w.max_tap,
            tap_step: w.tap_step(),
            neutral: (w.neutral.re >= 0.0).then(|| {
                if w.neutral == C::default() {
                    SOLID_GROUND.into()
                } else {
                    C::new(w.neutral.re, w.neutral.im * ratio).inv()
                }
            }),
        };

        // Between a delta and a wye, the low side lags by 30 degrees unless it is set to lead.
        let high = &windings[usize::from(windings[0].kv < windings[1].kv)];
        let transformer = circuit::Transformer {
            phases: self.phases,
            windings: windings.iter().enumerate().map(winding).collect(),
            leakage: circuit::Transformer::leakage(count, between)
                .ok_or("its impedance is zero or singular")?,
            core: C::new(self.core.re, -self.core.im / ratio) * va,
            anti_float: self.anti_float * va,
            delta_forward: windings[0].delta == windings[1].delta || high.delta == self.low_side_leads,
            is_auto: self.is_auto,
            nameplate: circuit::Nameplate {
                resistances: windings.iter().map(|w| w.resistance).collect(),
                reactances: self.reactances[..].into(),
                normal_kva: b.entry().rating.unwrap_or(NORMAL_LOADING * windings[0].kva),
            },
        };

        let position =
            circuit::Position { taps: windings.iter().map(|w| w.tap).collect(), ..Default::default() };
        b.branch(
            count,
            self.phases + 1,
            self.phases,
            BranchModel::Transformer(Box::new(transformer)),
            position,
        )
    }
}
