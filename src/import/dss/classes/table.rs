//! One table for each OpenDSS class: its properties in OpenDSS's order, and how a new object starts.
//!
//! `name#` is a number and `name?` any text that has no effect on a power flow. A class's `set` handles the rest.

use std::sync::LazyLock;

use super::{
    capacitor, capcontrol, conductor, curve, expcontrol, fault, generator, geometry, growth, indmach,
    invcontrol, line, linecode, load, loadshape, meter, passive, protection, pvsystem, reactor, regcontrol,
    source, storage, storagecontroller, switch, transformer, windgen,
};
use crate::import::dss::options::Settings;
use crate::import::dss::store::{Class, Object, Role};

const SHAPE: &str = "hour mean# stddev# csvfile sngfile dblfile sinterval minterval action? like";
const RATINGS: &str = "normamps# emergamps# faultrate# pctperm# repair#";
const ELEMENT: &str = "basefreq enabled like";
const STEADY: &str = "basefreq# enabled like";
const WIRE: &str = "rdc rac runits gmrac gmrunits radius radunits normamps# emergamps# diam seasons# ratings? capradius like";
const CABLE: &str = "epsr inslayer diains diacable";
const THERMAL: &str =
    "xhl xht xlt xscarray thermal# n# m# flrise# hsrise# %loadloss %noloadloss normhkva# emerghkva#";
const DYNAMICS: &str = "kvdc# kp# pitol# safevoltage# safemode? dynamiceq? dynout? controlmode amplimit# amplimitgain# spectrum?";
const PROTECTION: &str = "monitoredobj monitoredterm switchedobj switchedterm";

/// What OpenDSS 10 and DSS C-API 0.15 have added to a class. `new=old` is a new name for an old property.
const LATER: [(&str, &str); 16] = [
    ("line", "epsrmedium heightoffset heightunit? conductors"),
    ("linegeometry", "conductors"),
    ("linespacing", "detailed eqdistphph# eqdistphn# avgphaseheight# avgneutralheight#"),
    ("cndata", "semiconlayer"),
    ("transformer", "bhpoints# bhcurrent? bhflux?"),
    ("autotrans", "xfmrcode bhpoints# bhcurrent? bhflux?"),
    ("regcontrol", "idle idlereverse idleforward fwdthreshold"),
    ("generator", "rneut# xneut#"),
    ("windgen", "usermodel userdata?"),
    ("loadshape", "mode"),
    ("monitor", "tf?"),
    ("sensor", "action?"),
    ("swtcontrol", "ratedcurrent#"),
    ("fuse", "curvemultiplier interruptingrating#"),
    (
        "recloser",
        "phfastcurve=phasefast phslowcurve=phasedelayed gndfastcurve=groundfast gndslowcurve=grounddelayed \
        phfastpickup=phasetrip gndfastpickup=groundtrip phinst=phaseinst gndinst=groundinst mechanicaldelay=delay \
        tdgndfast=tdgrfast tdphslow=tdphdelayed tdgndslow=tdgrdelayed resettime=reset \
        singlephtrip? singlephlockout? lock eventlog? debugtrace? ratedcurrent# interruptingrating# \
        phslowpickup gndslowpickup",
    ),
    (
        "relay",
        "phcurve=phasecurve oc_gndcurve=groundcurve phpickup=phasetrip oc_gndpickup=groundtrip tdph=tdphase \
        oc_tdgnd=tdground phinst=phaseinst oc_gndinst=groundinst resettime=reset definitetimedelay=delay \
        voltage_ovcurve=overvoltcurve voltage_uvcurve=undervoltcurve generic_variable=variable \
        generic_overtrip=overtrip generic_undertrip=undertrip mechanicaldelay=breakertime \
        singlephtrip? singlephlockout? lock ratedcurrent# interruptingrating#",
    ),
];

pub(in crate::import::dss) static CLASSES: LazyLock<Vec<Class>> = LazyLock::new(|| {
    let mut classes = established_classes();
    for class in &mut classes {
        if let Some((_, table)) = LATER.iter().find(|(name, _)| *name == class.name) {
            class.extend(table);
        }
    }
    classes
});

/// The classes as DSS C-API 0.14.5 has them.
fn established_classes() -> Vec<Class> {
    use Role::{Control, Data, Element, Unsupported};
    type Create = fn(&Settings) -> Box<dyn Object>;
    let class = Class::new;
    let passive: Create = |_| Box::new(passive::Passive);
    let shape: Create = |_| Box::<loadshape::LoadShape>::default();
    let conductor: Create = |_| Box::<conductor::Conductor>::default();
    let mut classes = vec![
        class(
            "line",
            Element,
            |s| Box::new(line::Line::new(s)),
            &[
                "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry units",
                "spacing wires earthmodel cncables tscables b1 b0 seasons# ratings? linetype?",
                RATINGS,
                ELEMENT,
            ],
        ),
        class(
            "load",
            Element,
            |_| Box::<load::Load>::default(),
            &[
                "phases bus1 kv kw pf model yearly daily duty growth conn kvar rneut xneut# status class# vminpu vmaxpu",
                "vminnorm# vminemerg# xfkva allocationfactor kva %mean# %stddev# cvrwatts cvrvars kwh kwhdays cfactor",
                "cvrcurve numcust# zipv %seriesrl# relweight# vlowpu puxharm# xrharm# spectrum?",
                STEADY,
            ],
        ),
        class(
            "linecode",
            Data,
            |s| Box::new(linecode::LineCode::new(s)),
            &[
                "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq",
                RATINGS,
                "kron rg xg rho neutral b1 b0 seasons# ratings? linetype? like",
            ],
        ),
        class(
            "transformer",
            Element,
            |s| Box::new(transformer::Transformer::new(s, 0.07)),
            &[
                "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps",
                THERMAL,
                "sub? maxtap mintap numtaps subname? %imag ppm_antifloat %rs bank? xfmrcode xrconst x12 x13 x23 leadlag",
                "wdgcurrents? core? rdcohms# seasons# ratings?",
                RATINGS,
                ELEMENT,
            ],
        ),
        class(
            "xfmrcode",
            Data,
            |s| Box::new(transformer::Transformer::new(s, 0.0)),
            &[
                "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps",
                THERMAL,
                "maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13 x23 rdcohms# seasons# ratings? like",
            ],
        ),
        class(
            "loadshape",
            Data,
            shape,
            &[
                "npts interval mult hour mean# stddev# csvfile sngfile dblfile action qmult useactual pmax qmax sinterval",
                "minterval pbase qbase pmult pqcsvfile memorymapping? interpolation like",
            ],
        ),
        class(
            "vsource",
            Element,
            |s| Box::new(source::VoltageSource::new(s)),
            &[
                "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype? sequence bus2",
                "z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal spectrum?",
                ELEMENT,
            ],
        ),
        class(
            "isource",
            Element,
            |s| Box::new(source::CurrentSource::new(s)),
            &["bus1 amps angle frequency phases scantype? sequence yearly daily duty bus2 spectrum?", STEADY],
        ),
        class(
            "linegeometry",
            Data,
            |_| Box::<geometry::Geometry>::default(),
            &[
                "nconds nphases cond wire x h units normamps# emergamps# reduce spacing wires cncable tscable cncables",
                "tscables seasons# ratings? linetype? like",
            ],
        ),
        class(
            "linespacing",
            Data,
            |_| Box::<geometry::Spacing>::default(),
            &["nconds nphases x h units like"],
        ),
        class("wiredata", Data, conductor, &[WIRE]),
        class("cndata", Data, conductor, &["k diastrand gmrstrand rstrand", CABLE, WIRE]),
        class("tsdata", Data, conductor, &["diashield tapelayer tapelap", CABLE, WIRE]),
        class(
            "capacitor",
            Element,
            |s| Box::new(capacitor::Capacitor::new(s)),
            &["bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states", RATINGS, ELEMENT],
        ),
        class(
            "reactor",
            Element,
            |s| Box::new(reactor::Reactor::new(s)),
            &[
                "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh",
                RATINGS,
                ELEMENT,
            ],
        ),
        class(
            "fault",
            Element,
            |_| Box::<fault::Fault>::default(),
            &["bus1 bus2 phases r %stddev# gmatrix ontime temporary? minamps#", RATINGS, STEADY],
        ),
        class(
            "generator",
            Element,
            |_| Box::<generator::Generator>::default(),
            &[
                "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn status class# vpu",
                "maxkvar minkvar pvfactor# forceon kva# mva# xd# xdp# xdpp# h# d# usermodel? userdata? shaftmodel?",
                "shaftdata? dutystart debugtrace? balanced xrdp# usefuel fuelkwh# %fuel# %reserve# refuel? dynamiceq?",
                "dynout? spectrum?",
                STEADY,
            ],
        ),
        class(
            "pvsystem",
            Element,
            |_| Box::<pvsystem::PvSystem>::default(),
            &[
                "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve %r# %x#",
                "model vminpu vmaxpu balanced limitcurrent yearly daily duty tyearly tdaily tduty class# usermodel?",
                "userdata? debugtrace? varfollowinverter dutystart wattpriority pfpriority %pminnovars %pminkvarmax",
                "kvarmax kvarmaxabs",
                DYNAMICS,
                STEADY,
            ],
        ),
        class(
            "storage",
            Element,
            |_| Box::<storage::Storage>::default(),
            &[
                "phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs",
                "wattpriority pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state",
                "%discharge %charge %effcharge %effdischarge %idlingkw %idlingkvar# %r# %x# model vminpu vmaxpu balanced",
                "limitcurrent yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig class#",
                "dynadll? dynadata? usermodel? userdata? debugtrace?",
                DYNAMICS,
                STEADY,
            ],
        ),
        class(
            "autotrans",
            Element,
            |s| Box::new(transformer::Transformer::auto(s)),
            &[
                "phases windings wdg bus conn kv kva tap %r rdcohms# core? buses conns kvs kvas taps xhx xht xxt xscarray",
                "thermal# n# m# flrise# hsrise# %loadloss %noloadloss normhkva# emerghkva# sub? maxtap mintap numtaps",
                "subname? %imag ppm_antifloat %rs bank? xrconst leadlag wdgcurrents?",
                RATINGS,
                ELEMENT,
            ],
        ),
        class(
            "indmach012",
            Element,
            |_| Box::<indmach::IndMach>::default(),
            &[
                "phases bus1 kv kw pf conn kva h# d# purs puxs purr puxr puxm slip maxslip slipoption yearly daily duty",
                "debugtrace? spectrum?",
                STEADY,
            ],
        ),
        class(
            "windgen",
            Element,
            |_| Box::<windgen::WindGen>::default(),
            &[
                "phases bus1 kv kw pf model yearly daily duty conn kvar class# debugtrace? vminpu vmaxpu kva mva dutystart",
                "dynamiceq? dynout? rthev# xthev# vss# pss# qss# vwind qmode simmechflg# apcflg# qflg# delt0# n_wtg#",
                "vv_curve? ag# cp lamda# p# pd ploss rad vcutin vcutout spectrum?",
                STEADY,
            ],
        ),
        class(
            "invcontrol",
            Control,
            |_| Box::<invcontrol::InvControl>::default(),
            &[
                "derlist mode combimode vvc_curve1 hysteresis_offset voltage_curvex_ref avgwindowlen voltwatt_curve dbvmin",
                "dbvmax argralowv argrahiv dynreacavgwindowlen deltaq_factor voltagechangetolerance varchangetolerance",
                "voltwattyaxis rateofchangemode lpftau risefalllimit deltap_factor eventlog? refreactivepower",
                "activepchangetolerance monvoltagecalc monbus monbusesvbase voltwattch_curve wattpf_curve wattvar_curve",
                "vv_refreactivepower pvsystemlist vsetpoint# controlmodel",
                STEADY,
            ],
        ),
        class(
            "expcontrol",
            Control,
            |_| Box::<expcontrol::ExpControl>::default(),
            &[
                "pvsystemlist vreg slope vregtau qbias vregmin vregmax qmaxlead qmaxlag eventlog? deltaq_factor preferq",
                "tresponse derlist",
                STEADY,
            ],
        ),
        class(
            "storagecontroller",
            Control,
            |_| Box::<storagecontroller::StorageController>::default(),
            &[
                "element terminal monphase kwtarget kwtargetlow %kwband kwband %kwbandlow kwbandlow elementlist weights",
                "modedischarge modecharge timedischargetrigger timechargetrigger %ratekw %ratecharge %reserve kwhtotal#",
                "kwtotal# kwhactual# kwactual# kwneed# yearly daily duty eventlog? inhibittime tup tflat tdn kwthreshold",
                "dispfactor resetlevel seasons seasontargets? seasontargetslow?",
                STEADY,
            ],
        ),
        class(
            "regcontrol",
            Control,
            |_| Box::<regcontrol::RegControl>::default(),
            &[
                "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr revx tapdelay",
                "debugtrace? maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay revneutral eventlog?",
                "remoteptratio tapnum reset? ldc_z rev_z cogen",
                STEADY,
            ],
        ),
        class(
            "capcontrol",
            Control,
            |_| Box::<capcontrol::CapControl>::default(),
            &[
                "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax vmin delayoff",
                "deadtime ctphase ptphase vbus eventlog? usermodel userdata? pctminkvar reset? controlsignal",
                STEADY,
            ],
        ),
        class(
            "swtcontrol",
            Control,
            |_| Box::<switch::SwitchControl>::default(),
            &["switchedobj switchedterm action lock delay normal state reset", STEADY],
        ),
        class(
            "fuse",
            Control,
            |_| Box::new(protection::Protection::fuse()),
            &[PROTECTION, "fusecurve ratedcurrent delay# action normal state", STEADY],
        ),
        class(
            "recloser",
            Control,
            |_| Box::new(protection::Protection::recloser()),
            &[
                PROTECTION,
                "numfast phasefast phasedelayed groundfast grounddelayed phasetrip groundtrip phaseinst",
                "groundinst reset shots# recloseintervals? delay# action tdphfast# tdgrfast# tdphdelayed# tdgrdelayed#",
                "normal state",
                STEADY,
            ],
        ),
        class(
            "relay",
            Control,
            |_| Box::new(protection::Protection::relay()),
            &[
                PROTECTION,
                "type phasecurve groundcurve phasetrip groundtrip tdphase# tdground# phaseinst groundinst",
                "reset shots# recloseintervals? delay overvoltcurve undervoltcurve kvbase 47%pickup 46baseamps",
                "46%pickup 46isqt# variable? overtrip# undertrip# breakertime# action z1mag# z1ang# z0mag# z0ang# mphase#",
                "mground# eventlog? debugtrace? distreverse? normal state doc_tiltanglelow# doc_tiltanglehigh#",
                "doc_tripsettinglow# doc_tripsettinghigh# doc_tripsettingmag# doc_delayinner# doc_phasecurveinner?",
                "doc_phasetripinner# doc_tdphaseinner# doc_p1blocking?",
                STEADY,
            ],
        ),
        class(
            "monitor",
            Control,
            |_| Box::new(passive::Monitor::default()),
            &["element terminal mode# action? residual? vipolar? ppolar?", STEADY],
        ),
        class(
            "energymeter",
            Control,
            |_| Box::new(meter::Meter::new(true)),
            &[
                "element terminal action option? kvanormal# kvaemerg# peakcurrent zonelist localonly? mask? losses?",
                "linelosses? xfmrlosses? seqlosses? 3phaselosses? vbaselosses? phasevoltagereport? int_rate# int_duration#",
                "saifi? saifikw? saidi? caidi? custinterrupts?",
                STEADY,
            ],
        ),
        class(
            "sensor",
            Control,
            |_| Box::new(meter::Meter::new(false)),
            &[
                "element terminal kvbase clear kvs? currents kws kvars conn deltadirection %error# weight#",
                STEADY,
            ],
        ),
        class(
            "xycurve",
            Data,
            |_| Box::<curve::XyCurve>::default(),
            &["npts points yarray xarray csvfile sngfile dblfile x# y# xshift# yshift# xscale# yscale# like"],
        ),
        class(
            "growthshape",
            Data,
            |_| Box::<growth::GrowthShape>::default(),
            &["npts year mult csvfile sngfile dblfile like"],
        ),
        class("tshape", Data, shape, &["npts interval temp", SHAPE]),
        class("priceshape", Data, shape, &["npts interval price", SHAPE]),
        class("spectrum", Data, passive, &["numharm# harmonic? %mag? angle? csvfile? like"]),
        class(
            "tcc_curve",
            Data,
            |_| Box::<protection::TripCurve>::default(),
            &["npts c_array t_array? like"],
        ),
        class("dynamicexp", Data, passive, &["nvariables# varnames? var? varidx? expression? domain? like"]),
    ];
    let refused = "gendispatcher espvlcontrol upfc upfccontrol vccs vsconverter gicsource gicline gictransformer \
        fmonitor generic5 pycontrol";
    classes.extend(
        refused
            .split_whitespace()
            .map(|name| class(name, Unsupported, |_| Box::new(passive::Refused), &["enabled"])),
    );
    classes
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::base::files::Memory;

    #[test]
    fn the_tables_are_those_of_the_engine() {
        let engine = include_str!("../../../../tests/data/opendss-properties.txt");
        let supported = established_classes().into_iter().filter(|class| class.role != Role::Unsupported);
        let ours = supported.map(|c| {
            format!("{}: {}", c.name, c.properties.iter().map(|p| p.0).collect::<Vec<_>>().join(" "))
        });
        let mut ours: Vec<String> = ours.collect();
        ours.sort();
        assert_eq!(ours, engine.lines().collect::<Vec<_>>());
    }

    #[test]
    fn every_later_name_finds_its_property() {
        for (name, table) in LATER {
            let class = CLASSES.iter().find(|class| class.name == name).unwrap();
            for (word, _) in crate::import::dss::store::marked(&[table]) {
                let (new, old) = word.split_once('=').unwrap_or((word, word));
                assert_eq!(class.find(new).map(|place| class.properties[place].0), Some(old), "{name}");
            }
        }
    }

    #[test]
    fn every_property_that_matters_has_a_setter() {
        for class in CLASSES.iter() {
            for (property, _) in &class.properties {
                let script = format!("new circuit.c\nnew {}.x {property}=1", class.name);
                let read = crate::import::dss::read(
                    Arc::new(Memory::default().with("a", script)),
                    "a".as_ref(),
                    true,
                    crate::import::dss::Wanted::Snapshot,
                );
                assert!(
                    !read.is_err_and(|error| error.to_string().contains("not handled")),
                    "{}.{property}",
                    class.name
                );
            }
        }
    }
}
