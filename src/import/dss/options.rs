//! The options of `set` and `solve`.

use std::sync::LazyLock;

use super::classes::EarthModel;
use super::report::{Outcome, Problem};
use super::script::Script;
use super::store::{Effect, class_named, marked};
use super::syntax::{Parameters, abbreviated};
use super::value::Value;
use super::{SeriesMode, limits};
use crate::base::error::did_you_mean;
use crate::grid::circuit::Moment;

/// In OpenDSS's order, marked as the property tables are. The last four rows are those of other builds.
static OPTIONS: LazyLock<Vec<(&str, Effect)>> = LazyLock::new(|| {
    marked(&[
        "type? element hour sec year frequency stepsize mode random? number time class? object circuit? \
        editor? tolerance maxiterations# h loadmodel loadmult normvminpu normvmaxpu emergvminpu# emergvmaxpu# \
        %mean# %stddev# ldcurve? %growth genkw# genpf# capkvar# addtype? allowduplicates zonelock? ueweight# \
        lossweight# ueregs? lossregs? voltagebases algorithm trapezoidal? autobuslist? controlmode tracecontrol? \
        genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal pricecurve terminal? \
        basefrequency harmonics? maxcontroliter bus? datapath keeplist? reduceoption? demandinterval? %normal# \
        diverbose? casename? markercode? nodewidth? log? recorder? overloadreport? voltexceptionreport? cfactors \
        showexport? numallociterations defaultbasefrequency markswitches? switchmarkercode? daisysize? \
        marktransformers? transmarkercode? transmarkersize? loadshapeclass? earthmodel querylog? markcapacitors? \
        markregulators? markpvsystems? markstorage? capmarkercode? regmarkercode? pvmarkercode? storemarkercode? \
        capmarkersize? regmarkersize? pvmarkersize? storemarkersize? neglectloady? markfuses? fusemarkercode? \
        fusemarkersize? markreclosers? reclosermarkercode? reclosermarkersize? registryupdate? markrelays? \
        relaymarkercode? relaymarkersize? processtime? totaltime? steptime? sampleenergymeters? miniterations# \
        dssvisualizationtool? keepload? zmag? seasonrating seasonsignal? linetypes? eventlogdefault? \
        longlinecorrection showreports? numcpus? numcores? numactors? activeactor? cpu? actorprogress? parallel? \
        concatenatereports? numanodes? \
        allowforms? allowprogressbar? opendssviewer? gisinstalled? giscolor? gisthickness? \
        dssvinstalled? coverage? num_subcircuits? adiakoptics? linkbranches? giscoords? usemylinkbranches? \
        ignoregenqlimits? ncimqgain? pypath?",
    ])
});

const MODES: [&str; 19] = [
    "snapshot",
    "daily",
    "yearly",
    "dutycycle",
    "direct",
    "dynamics",
    "harmonics",
    "harmonict",
    "faultstudy",
    "peakday",
    "time",
    "autoadd",
    "m1",
    "m2",
    "m3",
    "mf",
    "ld1",
    "ld2",
    "montefault",
];

#[derive(Clone, Debug)]
pub(super) struct Settings {
    /// Hertz that a new circuit starts with.
    pub default_frequency: f64,
    /// Hertz that new objects are rated at.
    pub base_frequency: f64,
    /// Hertz that the circuit is solved at.
    pub frequency: f64,
    pub earth_model: EarthModel,
    /// That of the line whose impedance was last worked out from its conductors.
    pub last_earth_model: EarthModel,
    pub mode: &'static str,
    /// The clock, the length of a step in seconds, and the steps of one solve.
    pub seconds: f64,
    pub step: f64,
    pub steps: usize,
    /// The seconds for which `finishtimestep` runs the batteries after a snapshot.
    pub snapshot_step: f64,
    /// The objects that give the level of load in a daily and in a yearly run, and the price.
    pub level_shapes: [usize; 2],
    pub price_shape: Option<usize>,
    pub normal_volts: [f64; 2],
    pub seasonal_ratings: bool,
    pub allocation_rounds: usize,
    pub year: f64,
    pub growth: f64,
    pub load_multiplier: f64,
    pub generation_multiplier: f64,
    pub price: f64,
    pub tolerance: f64,
    /// Whether controls act, and whether they wait for their delays.
    controls: (bool, bool),
    /// Duty mode makes them do both, until `controlmode` is written again.
    duty_rules_controls: bool,
    pub control_rounds: usize,
    pub loads_as_admittances: bool,
    pub allow_duplicates: bool,
    /// Line-to-line kV that buses choose their base from.
    pub voltage_bases: Vec<f64>,
    /// Options in force that are not supported, with where they were set.
    pub unsupported: Vec<(&'static str, String, super::report::Span)>,
}

impl Settings {
    pub fn new(frequency: f64) -> Self {
        Self {
            default_frequency: frequency,
            base_frequency: frequency,
            frequency,
            earth_model: EarthModel::Deri,
            last_earth_model: EarthModel::Deri,
            mode: "snapshot",
            seconds: 0.0,
            step: 0.001,
            steps: 100,
            snapshot_step: 3600.0,
            // The first object of every circuit is the shape `default`.
            level_shapes: [0; 2],
            price_shape: None,
            normal_volts: [0.95, 1.05],
            seasonal_ratings: false,
            allocation_rounds: 2,
            year: 0.0,
            growth: 1.025,
            load_multiplier: 1.0,
            generation_multiplier: 1.0,
            price: 25.0,
            tolerance: 1e-4,
            controls: (true, false),
            duty_rules_controls: false,
            control_rounds: 10,
            loads_as_admittances: false,
            allow_duplicates: false,
            voltage_bases: vec![0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0],
            unsupported: Vec::new(),
        }
    }

    pub fn series_mode(&self) -> Option<SeriesMode> {
        [SeriesMode::Daily, SeriesMode::Yearly, SeriesMode::Duty]
            .into_iter()
            .find(|mode| mode.name() == self.mode)
    }

    /// Also sets the clock to zero, and the steps to those of the mode.
    pub fn set_mode(&mut self, mode: &'static str) {
        (self.mode, self.seconds, self.duty_rules_controls) = (mode, 0.0, mode == "dutycycle");
        self.snapshot_step = 3600.0;
        (self.step, self.steps) = match mode {
            "daily" | "peakday" => (3600.0, 24),
            "yearly" => (3600.0, 8760),
            "dutycycle" => (1.0, self.steps),
            "snapshot" => (self.step, 1),
            _ => (self.step, self.steps),
        };
    }

    /// Whether controls act, and whether they wait for their delays.
    pub fn control_timing(&self, is_series: bool) -> (bool, bool) {
        if is_series && self.duty_rules_controls { (true, true) } else { self.controls }
    }

    /// A snapshot of a script that is in another mode is taken at midnight.
    pub fn moment(&self, is_series: bool) -> Moment {
        Moment {
            seconds: if is_series || self.mode == "snapshot" { self.seconds } else { 0.0 },
            step: self.step,
            follows_shapes: false,
            load_level: Some(self.load_multiplier * self.growth_factor()),
            price: Some(self.price),
        }
    }

    /// The factor on all loads for the study year.
    pub fn growth_factor(&self) -> f64 {
        if self.year == 0.0 { 1.0 } else { self.growth.powf(self.year - 1.0) }
    }
}

impl Script {
    pub fn set_options(&mut self, parameters: Parameters<'_>) {
        let mut next = 0;
        for parameter in parameters {
            let names = OPTIONS.iter().map(|&(name, _)| name);
            let found = parameter.name.map_or(Some(next), |name| abbreviated(name, names.clone()));
            let Some((index, &(name, effect))) = found.and_then(|index| Some((index, OPTIONS.get(index)?)))
            else {
                let word = parameter.name.unwrap_or(parameter.value);
                self.fail(
                    word,
                    Problem::helped(format!("unknown option `{word}`"), did_you_mean(word, names)),
                );
                continue;
            };
            next = index + 1;
            self.with_value(usize::MAX, name, parameter, |value| match effect {
                Effect::Matters => set_option(value),
                Effect::InertNumber => value.number().map(drop),
                Effect::Inert => Ok(()),
            });
        }
    }
}

/// The options that no solution which was put off depends on, and that need no circuit.
fn set_run_option(v: &mut Value<'_>) -> Outcome<bool> {
    let shape = |v: &mut Value<'_>| v.object("loadshape").map_err(|problem| v.warn(&problem.message)).ok();
    match v.property {
        "number" => v.script.settings.steps = v.not_negative()?.round() as usize,
        "maxcontroliter" => v.script.settings.control_rounds = v.number()? as usize,
        "numallociterations" => v.script.settings.allocation_rounds = v.number()? as usize,
        "normvminpu" => v.script.settings.normal_volts[0] = v.number()?,
        "normvmaxpu" => v.script.settings.normal_volts[1] = v.number()?,
        "seasonrating" => v.script.settings.seasonal_ratings = v.flag()?,
        "stepsize" | "h" | "defaultdaily" | "defaultyearly" | "pricecurve" => {
            v.script.before_change_of_run();
            match v.property {
                "stepsize" | "h" => {
                    let seconds = v.seconds()?;
                    (v.script.settings.step, v.script.settings.snapshot_step) = (seconds, seconds);
                }
                "pricecurve" => v.script.settings.price_shape = v.optional("priceshape")?,
                property => {
                    let which = usize::from(property == "defaultyearly");
                    v.script.settings.level_shapes[which] =
                        shape(v).unwrap_or(v.script.settings.level_shapes[which]);
                }
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn set_option(v: &mut Value<'_>) -> Outcome {
    if set_run_option(v)? {
        return Ok(());
    }
    if !matches!(
        v.property,
        "voltagebases"
            | "tolerance"
            | "mode"
            | "datapath"
            | "element"
            | "object"
            | "allowduplicates"
            | "algorithm"
    ) {
        v.script.before_change();
    }
    if v.script.circuit_name.is_none() && !matches!(v.property, "defaultbasefrequency" | "datapath") {
        return Err(format!("`set {}` needs a circuit; put `new circuit` before it", v.property).into());
    }

    let refuse_if = |v: &mut Value<'_>, refused: bool| {
        v.script.settings.unsupported.retain(|(option, ..)| *option != v.property);
        v.script
            .settings
            .unsupported
            .extend(refused.then(|| (v.property, format!("`set {}={}`", v.property, v.text), v.span)));
    };

    let into_hour = v.script.settings.seconds.rem_euclid(3600.0);
    match v.property {
        "element" | "object" => v.script.active = Some(v.element()?),
        "hour" => v.script.settings.seconds = 3600.0 * v.number()?.round_ties_even() + into_hour,
        "sec" => v.script.settings.seconds += v.number()? - into_hour,
        "time" => v.script.settings.seconds = v.exactly(2).map(|time| 3600.0 * time[0] + time[1])?,
        "year" => v.script.settings.year = v.whole(0..=limits::YEARS)? as f64,
        "%growth" => v.script.settings.growth = 1.0 + v.percent()?,
        "frequency" => v.script.settings.frequency = v.positive()?,
        "basefrequency" => {
            (v.script.settings.base_frequency, v.script.settings.frequency) = (v.positive()?, v.positive()?)
        }
        "defaultbasefrequency" => set_default_frequency(v)?,
        "mode" => {
            let mode = match abbreviated(v.text, MODES.into_iter()) {
                Some(index) => MODES[index],
                None => v.choice(&MODES.map(|mode| (mode, mode)))?,
            };
            v.script.set_mode(mode);
        }
        "tolerance" => v.script.settings.tolerance = v.positive()?,
        "loadmult" => v.script.settings.load_multiplier = v.number()?,
        "genmult" => v.script.settings.generation_multiplier = v.number()?,
        "pricesignal" => v.script.settings.price = v.number()?,
        "allowduplicates" => v.script.settings.allow_duplicates = v.flag()?,
        "voltagebases" => {
            v.script.settings.voltage_bases = v.numbers(100)?.into_iter().take_while(|&kv| kv > 0.0).collect()
        }
        "earthmodel" => v.script.settings.earth_model = EarthModel::read(v)?,
        "datapath" => v.script.folder = v.script.resolve(v.text),
        "controlmode" => {
            let mode = v.choice(&[
                ("off", 'o'),
                ("static", 's'),
                ("event", 'e'),
                ("time", 't'),
                ("multirate", 'm'),
            ])?;
            (v.script.settings.controls, v.script.settings.duty_rules_controls) =
                ((mode != 'o', mode == 't'), false);
            refuse_if(v, matches!(mode, 'e' | 'm'));
        }
        "loadmodel" => {
            let known = v.choice(&[("powerflow", false), ("admittance", true)]);
            v.script.settings.loads_as_admittances = known.unwrap_or_else(|_| {
                v.warn(&format!("this sets `loadmodel={}`, which makes every load a constant admittance; was `loadmult` meant?", v.text));
                true
            });
        }
        "cktmodel" => {
            v.choice(&[("multiphase", false), ("positive", true)]).map(|refused| refuse_if(v, refused))?
        }
        // The other two reach the same solution. NCIM has other models of the source, loads and generators.
        "algorithm" => {
            let is_ncim = v.text.get(..2).is_some_and(|start| start.eq_ignore_ascii_case("nc"));
            refuse_if(v, is_ncim);
        }
        "longlinecorrection" => v.flag().map(|refused| refuse_if(v, refused))?,
        "allocationfactors" | "cfactors" => {
            let (factor, load) = (v.positive()?, class_named("load")?);
            v.script.charge(16 * v.script.store.entries.len())?;
            for index in 0..v.script.store.entries.len() {
                if v.script.store.entries[index].class == load {
                    v.script.edit(
                        index,
                        Parameters::of(&format!("{}={factor}", v.property.trim_end_matches('s'))),
                    );
                }
            }
        }
        _ => return Err(v.unhandled()),
    }
    Ok(())
}

fn set_default_frequency(v: &mut Value<'_>) -> Outcome {
    let (hertz, late) = (v.positive()?, v.script.circuit_name.is_some());
    if v.script.forced_frequency.is_some() {
        if late {
            v.warn("`defaultbasefrequency` comes after `new circuit`, and is applied to the whole circuit. OpenDSS gives zero volts on its first run of such a script");
        }
    } else if !late {
        v.script.settings = Settings::new(hertz);
    } else if hertz != v.script.settings.default_frequency {
        v.script.late_frequency = Some(hertz);
    }
    Ok(())
}
