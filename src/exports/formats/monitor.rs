//! The files that OpenDSS exports from its monitors, named like `circuit_Mon_name_1.csv`.
//!
//! Each has the hour and its seconds, and then a pair of columns for each conductor: the voltages and currents in
//! mode 0, or the powers into the element in mode 1. Monitors on one terminal make one meter.

use num_complex::Complex64;

use super::Outcome;
use crate::base::error::{Remedy, Result, some_of};
use crate::exports::cells::sheet::{Sheet, column_named, plain};
use crate::exports::columns::usage::Fate;
use crate::exports::fault::Fault;
use crate::exports::read::Intake;
use crate::exports::times::time::{HOUR, Stamp, Written};
use crate::exports::titles::measure::{Code, Identity, Measure, Quantity, Standing};
use crate::exports::titles::unit::Unit;
use crate::exports::{Cause, Decimal, MonitorSite, Phase};

/// The words by which a monitor's name tells its mode.
const MODES: [&str; 14] = [
    "vi", "v", "i", "volt", "volts", "voltage", "voltages", "pq", "p", "s", "power", "powers", "mode0",
    "mode1",
];

pub(super) fn is_header(row: &[String]) -> bool {
    row.len() > 2 && plain(&row[0]) == "hour" && plain(&row[1]) == "tsec"
}

/// Two columns that hold a complex number.
#[derive(Clone, Copy)]
enum Pair {
    Polar(usize, usize),
    Rectangular(usize, usize),
}

impl Pair {
    fn find(header: &[String], polar: [String; 2], rectangular: [String; 2]) -> Option<Self> {
        let columns = |titles: [String; 2]| {
            column_named(header, &[&titles[0]]).zip(column_named(header, &[&titles[1]]))
        };
        let polar = columns(polar).map(|(size, angle)| Self::Polar(size, angle));
        polar.or(columns(rectangular).map(|(real, imaginary)| Self::Rectangular(real, imaginary)))
    }

    fn columns(self) -> [usize; 2] {
        let (Self::Polar(first, second) | Self::Rectangular(first, second)) = self;
        [first, second]
    }

    fn value(self, sheet: &Sheet<'_>, decimal: Decimal) -> Result<Complex64> {
        let [first, second] = self.columns().map(|column| sheet.number(column, decimal));
        Ok(match self {
            Self::Polar(..) => Complex64::from_polar(first?, second?.to_radians()),
            Self::Rectangular(..) => Complex64::new(first?, second?),
        })
    }
}

/// How one reading follows from a row.
#[derive(Clone, Copy)]
enum Reading {
    Column(usize),
    Magnitude(Pair),
    /// The real or else the imaginary part of a power, or of a voltage times the conjugate of a current.
    Power {
        of: Pair,
        current: Option<Pair>,
        is_real: bool,
    },
}

impl Reading {
    fn value(self, sheet: &Sheet<'_>, decimal: Decimal) -> Result<f64> {
        Ok(match self {
            Self::Column(column) => sheet.number(column, decimal)?,
            Self::Magnitude(pair) => pair.value(sheet, decimal)?.norm(),
            Self::Power { of, current, is_real } => {
                let factor = current.map_or(Ok(Complex64::ONE), |current| {
                    current.value(sheet, decimal).map(|amps| amps.conj() / 1e3)
                })?;
                let power = of.value(sheet, decimal)? * factor;
                if is_real { power.re } else { power.im }
            }
        })
    }
}

/// The readings of the conductor with this number, each with its quantity and title.
fn conductor_readings(header: &[String], n: usize) -> Vec<(Quantity, String, Reading)> {
    let phasor = |x: &str| {
        Pair::find(
            header,
            [format!("{x}{n}"), format!("{x}angle{n}")],
            [format!("{x}{n}re"), format!("{x}{n}im")],
        )
    };
    let power =
        Pair::find(header, [format!("s{n}kva"), format!("ang{n}")], [format!("p{n}kw"), format!("q{n}kvar")]);
    let magnitude = column_named(header, &[&format!("v{n}"), &format!("v{n}volts")]).map(Reading::Column);

    let mut readings = Vec::new();
    readings.extend(
        magnitude
            .or(phasor("v").map(Reading::Magnitude))
            .map(|volts| (Quantity::Volts, format!("V{n}"), volts)),
    );
    let source = power
        .map(|power| (power, None))
        .or(phasor("v").zip(phasor("i")).map(|(volts, amps)| (volts, Some(amps))));
    if let Some((of, current)) = source {
        for (quantity, letter) in [(Quantity::Active, "P"), (Quantity::Reactive, "Q")] {
            let title = if current.is_some() {
                format!("{letter}{n} from V{n} and I{n}")
            } else {
                format!("{letter}{n}")
            };
            readings.push((
                quantity,
                title,
                Reading::Power { of, current, is_real: quantity == Quantity::Active },
            ));
        }
    }
    readings
}

/// A monitor's name without the word for its mode.
fn site_name(monitor: &str) -> &str {
    let is_mode = |word: &str| MODES.contains(&word.to_lowercase().as_str());
    let before = monitor.rsplit_once(['_', '-']).filter(|(_, last)| is_mode(last)).map(|(site, _)| site);
    before
        .or(monitor.split_once(['_', '-']).filter(|(first, _)| is_mode(first)).map(|(_, site)| site))
        .unwrap_or(monitor)
}

/// The meter's name, and what the feeder says of the monitor. Monitors that share no name are named by their element.
fn identify(stem: &str, intake: &Intake<'_>) -> (String, Option<MonitorSite>) {
    let after_circuit = stem.to_ascii_lowercase().find("_mon_").map(|at| &stem[at + "_mon_".len()..]);
    let numbered = after_circuit.unwrap_or(stem);
    let monitor = after_circuit.and_then(|name| name.strip_suffix("_1")).unwrap_or(numbered);
    let site = intake
        .options
        .feeder
        .as_ref()
        .and_then(|feeder| feeder.monitor(monitor).or_else(|| feeder.monitor(numbered)));

    let own = site_name(monitor);
    let name = match &site {
        Some(site) if !site.monitors.iter().all(|other| site_name(other).eq_ignore_ascii_case(own)) => {
            &site.element
        }
        _ => own,
    };
    (name.into(), site)
}

/// The channel of each reading in the file.
fn channels(
    header: &[String],
    site: Option<&MonitorSite>,
    intake: &mut Intake<'_>,
) -> Result<Vec<(usize, Reading)>, Fault> {
    let nodes = site.map_or(&[][..], |site| &site.nodes);
    let is_polyphase = nodes.iter().filter(|node| (1..=3).contains(*node)).count() > 1;

    let mut channels = Vec::new();
    for conductor in 0..3 {
        let phase = match nodes.get(conductor) {
            Some(&node @ 1..=3) if is_polyphase => node as usize - 1,
            Some(_) | None if is_polyphase => continue,
            _ => conductor,
        };
        for (quantity, title, reading) in conductor_readings(header, conductor + 1) {
            let is_computed = matches!(reading, Reading::Power { current: Some(_), .. });
            let identity = Identity {
                quantity,
                phase: Phase::One(phase),
                code: Some(Code::MayBeOnlyPhase),
                standing: if is_computed { Standing::Spare } else { Standing::Plain },
                ..Identity::default()
            };
            let is_turned = quantity.is_power() && site.is_some_and(|site| site.is_far_end);
            let measure = Measure {
                identity,
                unit: Unit { scale: Some(1.0), energy: false },
                is_turned,
                ..Measure::default()
            };
            channels.push((intake.table.channel(&title, measure, 1.0)?, reading));
        }
    }
    Ok(channels)
}

pub(super) fn read(sheet: &mut Sheet<'_>, stem: &str, intake: &mut Intake<'_>) -> Result<Outcome> {
    let (name, site) = identify(stem, intake);
    let channels = channels(&sheet.header, site.as_ref(), intake).map_err(|fault| sheet.error(fault))?;
    if channels.is_empty() || column_named(&sheet.header, &["v0", "p0kw", "s0kva"]).is_some() {
        let kind = "a monitor of something other than the voltages or powers of each conductor";
        return Ok(Outcome::NoReadings(Fault::Unsupported { file: sheet.name.clone(), kind }.into()));
    }
    if let Some(site) =
        site.as_ref().filter(|site| !site.unmonitored.is_empty() && !intake.options.map.has(&name))
    {
        let message = format!(
            "{} shares its port with {}, which no monitor reads; the power of {name} is taken as that of the whole port",
            site.element,
            some_of(&site.unmonitored)
        );
        let help = "that holds if the others were idle; if not, monitor them too, or put the element under `at` in the map";
        intake.audit.warn_once(Cause::UnmeteredLoad, message, help, Some(Remedy::Map));
    }

    let meter = intake.table.meter(name.as_bytes()).map_err(|fault| sheet.error(fault))?;
    intake.table.set_place(meter, site.map(|site| site.place).unwrap_or_default());
    intake.usage.column("hour, t(sec)", "time, in seconds from the start", Fate::Used);
    intake
        .audit
        .note("of an OpenDSS monitor, the voltage magnitudes and the powers of the phases are read".into());

    let decimal = intake.decimal_of(sheet, &Vec::from_iter(0..sheet.header.len()));
    while sheet.advance()? {
        let seconds = sheet.number(0, decimal)? * HOUR + sheet.number(1, decimal)?;
        if seconds.is_nan() {
            return Err(sheet.error(Fault::RowWithoutTime));
        }
        let text = seconds.to_string();
        let stamp = match intake.table.find_stamp(text.as_bytes()) {
            Some(known) => known,
            None => intake.add_stamp(
                text.as_bytes(),
                Stamp::new(text.clone(), Written::Number { value: seconds, decimals: 0 }),
                sheet,
            )?,
        };
        for &(channel, reading) in &channels {
            let value = reading.value(sheet, decimal)?;
            intake.table.put(meter, channel, stamp, value).map_err(|fault| sheet.error(fault))?;
        }
    }
    Ok(Outcome::Read)
}
