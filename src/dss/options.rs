//! The options of `set` and `solve`.

use std::sync::LazyLock;

use super::classes::EarthModel;
use super::report::{Outcome, Problem};
use super::script::Script;
use super::store::{Effect, class_named, marked};
use super::syntax::{Parameters, abbreviated};
use super::value::Value;
use crate::error::did_you_mean;

/// In OpenDSS's order, marked as the property tables are. The last two rows are those of other builds.
static OPTIONS: LazyLock<Vec<(&str, Effect)>> = LazyLock::new(|| {
    marked(&[
        "type? element hour sec year frequency stepsize? mode random? number# time class? object circuit? \
        editor? tolerance maxiterations# h? loadmodel loadmult normvminpu# normvmaxpu# emergvminpu# emergvmaxpu# \
        %mean# %stddev# ldcurve? %growth genkw# genpf# capkvar# addtype? allowduplicates zonelock? ueweight# \
        lossweight# ueregs? lossregs? voltagebases algorithm? trapezoidal? autobuslist? controlmode tracecontrol? \
        genmult defaultdaily? defaultyearly? allocationfactors cktmodel pricesignal pricecurve? terminal? \
        basefrequency harmonics? maxcontroliter# bus? datapath keeplist? reduceoption? demandinterval? %normal# \
        diverbose? casename? markercode? nodewidth? log? recorder? overloadreport? voltexceptionreport? cfactors \
        showexport? numallociterations# defaultbasefrequency markswitches? switchmarkercode? daisysize? \
        marktransformers? transmarkercode? transmarkersize? loadshapeclass? earthmodel querylog? markcapacitors? \
        markregulators? markpvsystems? markstorage? capmarkercode? regmarkercode? pvmarkercode? storemarkercode? \
        capmarkersize? regmarkersize? pvmarkersize? storemarkersize? neglectloady? markfuses? fusemarkercode? \
        fusemarkersize? markreclosers? reclosermarkercode? reclosermarkersize? registryupdate? markrelays? \
        relaymarkercode? relaymarkersize? processtime? totaltime? steptime? sampleenergymeters? miniterations# \
        dssvisualizationtool? keepload? zmag? seasonrating? seasonsignal? linetypes? eventlogdefault? \
        longlinecorrection showreports? numcpus? numcores? numactors? activeactor? cpu? actorprogress? parallel? \
        concatenatereports? numanodes? \
        allowforms? allowprogressbar? opendssviewer? gisinstalled? giscolor? gisthickness?",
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
    pub hour: f64,
    pub year: f64,
    pub growth: f64,
    pub load_multiplier: f64,
    pub generation_multiplier: f64,
    pub price: f64,
    pub tolerance: f64,
    pub controls_act: bool,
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
            hour: 0.0,
            year: 0.0,
            growth: 1.025,
            load_multiplier: 1.0,
            generation_multiplier: 1.0,
            price: 25.0,
            tolerance: 1e-4,
            controls_act: true,
            loads_as_admittances: false,
            allow_duplicates: false,
            voltage_bases: vec![0.208, 0.48, 12.47, 24.9, 34.5, 115.0, 230.0],
            unsupported: Vec::new(),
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

fn set_option(v: &mut Value<'_>) -> Outcome {
    if !matches!(
        v.property,
        "voltagebases" | "tolerance" | "mode" | "datapath" | "element" | "object" | "allowduplicates"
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

    match v.property {
        "element" | "object" => v.script.active = Some(v.element()?),
        "hour" => v.script.settings.hour = v.number()?,
        "sec" => v.script.settings.hour = v.script.settings.hour.floor() + v.number()? / 3600.0,
        "time" => v.script.settings.hour = v.exactly(2).map(|time| time[0] + time[1] / 3600.0)?,
        "year" => v.script.settings.year = v.whole(0..=3000)? as f64,
        "%growth" => v.script.settings.growth = 1.0 + v.percent()?,
        "frequency" => v.script.settings.frequency = v.positive()?,
        "basefrequency" => {
            (v.script.settings.base_frequency, v.script.settings.frequency) = (v.positive()?, v.positive()?)
        }
        "defaultbasefrequency" => set_default_frequency(v)?,
        "mode" => {
            let mode = abbreviated(v.text, MODES.into_iter())
                .ok_or_else(|| v.invalid("a solution mode such as `snapshot`"))?;
            (v.script.settings.mode, v.script.settings.hour) = (MODES[mode], 0.0);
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
            // In a snapshot no time passes, so controls that wait for it never act.
            let mode = v.choice(&[
                ("off", 'o'),
                ("static", 's'),
                ("event", 'e'),
                ("time", 't'),
                ("multirate", 'm'),
            ])?;
            v.script.settings.controls_act = !matches!(mode, 'o' | 't');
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
