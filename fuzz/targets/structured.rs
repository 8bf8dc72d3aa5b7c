//! Scripts of real classes and properties with awkward values, through to the solver and the derivatives.
#![no_main]

use phaseless::{Feeder, MatrixKind, Memory, SeriesOptions, TimeSeries};

/// `#` is a number, `@` a bus, and `$` the number of an object.
const STATEMENTS: [&str; 35] = [
    "new invcontrol.x$ vvc_curve1=c voltwatt_curve=c wattpf_curve=c wattvar_curve=c | mode=voltvar mode=voltwatt mode=wattpf mode=wattvar mode=dynamic combimode=vv_vw deltaq=# hyst=# monbus=[@] monbusesvbase=[#] monvolt=# rateof=lpf avgwindowlen=# voltwattyaxis=pavail",
    "new expcontrol.x$ | vreg=# slope=# vregtau=# preferq=yes deltaq=# tresponse=# vregmin=# pvsystemlist=[x$]",
    "new storagecontroller.x$ element=line.x$ | kwtarget=# modedis=follow modedis=schedule modedis=i-peak modedis=loadshape modech=peakshavelow daily=s tup=# timedis=# monphase=# weights=[#] terminal=#",
    "new autotrans.x$ buses=[@,@] kvs=[#,#] | phases=# windings=# xhx=# conns=[s,w,d] bus=@",
    "new indmach012.x$ bus1=@ kv=# kw=# | phases=# kva=# purr=# slip=# slipoption=fixed daily=s",
    "new windgen.x$ bus1=@ kv=# | kw=# vwind=# qmode=# pf=# model=# daily=s ploss=c phases=#",
    "new energymeter.x$ element=line.x$ | terminal=# peakcurrent=[#,#]",
    "allocateloads |",
    "edit load.x$ | daily=s yearly=s xfkva=# status=fixed cvrcurve=s",
    "edit storage.x$ | daily=s dispmode=follow dispmode=price chargetrigger=# effcurve=c %effdischarge=# kwhrated=#",
    "edit loadshape.s | interval=# hour=[#,#,#] useactual=yes qmult=[#,#,#] npts=# interpolation=edge",
    "edit xycurve.c | xarray=[#,#] yarray=[#,#]",
    "set mode=daily number=3 | mode=duty stepsize=# controlmode=time hour=# pricesignal=#",
    "new line.x$ bus1=@ bus2=@ length=# | phases=# r1=# x0=# c1=# switch=yes units=km rmatrix=[#|#,#|#,#,#] geometry=g",
    "new load.x$ bus1=@ kv=# kw=# | phases=# conn=delta model=# vminpu=# vlowpu=# pf=# kvar=# like=x$ zipv=[#,#,#,#,#,#,#] rneut=#",
    "new transformer.x$ buses=[@,@] kvs=[#,#] | phases=# windings=# conns=[delta,wye] xhl=# tap=# numtaps=# ppm=# %imag=# rneut=# bus=@",
    "new regcontrol.x$ transformer=x$ | winding=# vreg=# band=# ptratio=# bus=@ reversible=yes ptphase=# maxtapchange=# tapnum=# ctprim=# r=#",
    "new capacitor.x$ bus1=@ | phases=# kvar=# kv=# numsteps=# conn=delta bus2=@ states=[#,#] xl=# cuf=#",
    "new capcontrol.x$ capacitor=x$ element=line.x$ | type=kvar type=voltage type=pf terminal=# on=# off=# ptphase=# ctphase=# vbus=@ voltoverride=yes",
    "new generator.x$ bus1=@ kv=# kw=# | phases=# model=# vpu=# maxkvar=# conn=delta balanced=yes pf=#",
    "new pvsystem.x$ bus1=@ kv=# | pmpp=# kva=# phases=# limitcurrent=yes irradiance=# kvar=# conn=delta",
    "new storage.x$ bus1=@ kv=# | kwrated=# kw=# state=charging %stored=# phases=# limitcurrent=yes",
    "new reactor.x$ bus1=@ | bus2=@ phases=# r=# x=# kvar=# conn=delta rp=# z0=[#,#]",
    "new fault.x$ bus1=@ | bus2=@ phases=# r=#",
    "new vsource.x$ bus1=@ | bus2=@ phases=# basekv=# pu=# mvasc1=# r0=# angle=#",
    "new isource.x$ bus1=@ amps=# | phases=# bus2=@",
    "new swtcontrol.x$ switchedobj=line.x$ | action=open switchedterm=# lock=yes",
    "edit linegeometry.g | nconds=# nphases=# cond=# x=# h=# reduce=yes wire=w",
    "edit vsource.source | pu=# phases=# basekv=# model=ideal isc3=# bus2=@",
    "open line.x$ # | #",
    "disable transformer.x$ |",
    "set | loadmult=# controlmode=off tolerance=# voltagebases=[#,#] frequency=#",
    "calcvoltagebases |",
    "solve |",
    "~ | phases=# bus1=@ enabled=no",
];
const NUMBERS: [&str; 16] = [
    "1", "2", "3", "12.47", "0", "-1", "0.5", "4", "7", "100", "1e-9", "1e9", "1e300", "1e-300", "0.48",
    "7.2",
];
const BUSES: [&str; 8] = ["sourcebus", "a", "b", "a.1", "b.1.2", "a.3.1.2.4", "b.0", "sourcebus.2.2"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut bytes, mut script) = (bytes.iter().map(|&byte| usize::from(byte)), String::new());
    script += "new circuit.c basekv=12.47\nnew wiredata.w rac=0.001 radius=0.01\nnew linegeometry.g nconds=1 nphases=1 cond=1 wire=w h=30\n";
    script += "new loadshape.s npts=3 mult=[0.5 -1 1]\nnew xycurve.c npts=2 xarray=[0.9 1.1] yarray=[1 0]\n";
    while let Some(choice) = bytes.next() {
        let (start, extras) = STATEMENTS[choice % STATEMENTS.len()].split_once(" |").unwrap();
        let (mut next, extras) = (|| bytes.next().unwrap_or(0), extras.split(' ').collect::<Vec<_>>());
        let line =
            (0..next() % 4).fold(start.to_owned(), |line, _| line + " " + extras[next() % extras.len()]);
        for c in line.chars().chain(['\n']) {
            match c {
                '#' => script += NUMBERS[next() % NUMBERS.len()],
                '@' => script += BUSES[next() % BUSES.len()],
                '$' => script += ["0", "1", "2"][next() % 3],
                _ => script.push(c),
            }
        }
    }
    let mut options = SeriesOptions::default();
    options.feeder.files = std::sync::Arc::new(Memory::default().with("a.dss", script.as_str()));
    for step in TimeSeries::open("a.dss", &options).into_iter().flat_map(|series| series.take(3)).flatten() {
        let numbers = step.voltages.iter().map(|voltage| voltage.norm()).chain(step.taps).chain(step.stored_kwh);
        assert!(numbers.chain([step.hour]).all(f64::is_finite), "{script}");
    }

    let Ok(solution) = Feeder::from_script(&script).and_then(|feeder| feeder.solve()) else { return };
    assert!(
        solution
            .nodes()
            .iter()
            .all(|node| (node.volts + node.angle_deg + node.pu.unwrap_or(0.0)).is_finite()),
        "{script}"
    );
    let derivative = solution.matrix(MatrixKind::DsDv).into_iter().flat_map(|matrix| matrix.entries);
    assert!(derivative.into_iter().all(|(.., entry)| entry.is_finite()), "{script}");
    let errors = solution
        .lemma()
        .phases
        .into_iter()
        .flat_map(|phase| [phase.lemma, phase.load_powers, phase.misprinted]);
    assert!(
        errors.into_iter().all(|error| !(error.dp_dtheta + error.dq_dtheta + error.worst_row).is_nan()),
        "{script}"
    );
});
