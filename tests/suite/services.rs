//! Services that the records lack, and customers on another transformer.

use phaseless::{Feeder, ModelFault, Readings, Solution};

use crate::support::{changed, errors, errors_where, of_kind, simulate, text};

/// Eight transformers with three houses each. `transformer_of` gives a house's by its number.
fn with_houses(transformer_of: impl Fn(usize) -> usize) -> Solution {
    let ports = ["oak1.1", "oak2.1", "elm1.2", "elm2.2", "ash1.3", "ash2.3", "fir1.1", "fir2.1"];
    let transformers = ports.iter().enumerate().map(|(k, port)| {
        format!("new transformer.s{k} phases=1 buses=[{port} s{k}.1] kvs=[7.2 0.24] kvas=[25 25] xhl=2 %loadloss=1.3\n")
    });
    let houses = (0..24).map(|house| {
        format!(
            "new line.h{house} phases=1 bus1=s{}.1 bus2=h{house}.1 r1=0.03 x1=0.005 c1=0\n\
             new load.h{house} phases=1 bus1=h{house}.1 kv=0.24 kw=8 pf=0.95\n",
            transformer_of(house)
        )
    });
    changed("north-american", &String::from_iter(transformers.chain(houses)))
}

#[test]
fn a_customer_on_another_transformer_is_moved_there_and_no_other_is() {
    let recorded = with_houses(|house| house / 3);
    let truth = with_houses(|house| match house {
        1 => 1,
        7 => 4,
        _ => house / 3,
    });
    let set = simulate(&truth, 7.0, |own| own.impedance_error = 0.2);
    let angles = recorded.retrieve(set.readings(), &Default::default()).unwrap();

    let mut found = of_kind(&angles, ModelFault::Connection);
    found.sort();
    assert_eq!(found, ["h1.1 transformer.s0 transformer.s1", "h7.1 transformer.s2 transformer.s4"]);
    assert!(
        [ModelFault::Phase, ModelFault::Meter, ModelFault::Unsure]
            .iter()
            .all(|&kind| of_kind(&angles, kind).is_empty())
    );

    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9, "{errors:?}");
}

#[test]
fn a_customer_on_a_transformer_with_no_other_meter_is_found_by_its_phase() {
    // The records have nobody on s2, which is on phase 2. House 1 is there, and not on s0 and phase 1.
    let as_recorded = |house: usize| if house / 3 == 2 { 3 } else { house / 3 };
    let truth = with_houses(|house| if house == 1 { 2 } else { as_recorded(house) });
    let set = simulate(&truth, 7.0, |own| own.impedance_error = 0.2);
    let angles = with_houses(as_recorded).retrieve(set.readings(), &Default::default()).unwrap();

    assert_eq!(of_kind(&angles, ModelFault::Connection), ["h1.1 transformer.s0 transformer.s2"]);
    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9, "{errors:?}");
}

#[test]
fn of_two_customers_who_prove_to_share_a_transformer_neither_is_blamed_if_the_transformers_are_alike() {
    // The records have houses 0 and 1 on s0, and house 2 alone on s1. House 0 is on s6, and house 2 is with house 1.
    let as_recorded = |house: usize| [0, 0, 1, 7, 7, 7].get(house).copied().unwrap_or(house / 3);
    let truth = with_houses(|house| [6, 0, 0].get(house).copied().unwrap_or(as_recorded(house)));
    let set = simulate(&truth, 7.0, |own| own.impedance_error = 0.2);
    let angles = with_houses(as_recorded).retrieve(set.readings(), &Default::default()).unwrap();

    assert_eq!(of_kind(&angles, ModelFault::Connection), ["h0.1 transformer.s0 transformer.s6"]);
    let [unsure] = &of_kind(&angles, ModelFault::Unsure)[..] else { panic!("{:?}", angles.findings()) };
    assert!(["h1.1", "h2.1", "or else"].iter().all(|word| unsure.contains(word)), "{unsure}");
}

#[test]
fn a_customer_is_found_on_a_transformer_whose_own_has_gone_to_another() {
    // House 3 is alone on s1 in the records, but is on s6. House 0 has taken its place, on the same phase.
    let as_recorded = |house: usize| if (4..6).contains(&house) { 7 } else { house / 3 };
    let truth = with_houses(|house| [1, 0, 0, 6].get(house).copied().unwrap_or(as_recorded(house)));
    let set = simulate(&truth, 7.0, |own| own.impedance_error = 0.2);
    let angles = with_houses(as_recorded).retrieve(set.readings(), &Default::default()).unwrap();

    assert_eq!(of_kind(&angles, ModelFault::Connection), ["h3.1 transformer.s1 transformer.s6"]);
    assert_eq!(
        of_kind(&angles, ModelFault::Unsure),
        ["h0.1 transformer.s0 transformer.s1, or another on its phase"]
    );
    let errors = errors(&set, &angles);
    assert!(errors.rms < 0.04 && errors.covered > 0.9, "{errors:?}");
}

#[test]
fn services_keep_their_240_volts_though_the_scripts_load_would_sag_the_primary() {
    let set = simulate(&changed("north-american", ""), 3.0, |own| own.services = true);
    let map = String::from_iter(set.map().map(|(meter, at)| format!("{meter},{at}\n")));
    let mut options = phaseless::ReadOptions::default();
    options.map = phaseless::MeterMap::from_reader("map.csv", format!("meter,at\n{map}").as_bytes()).unwrap();
    let readings = Readings::from_frame("export", &set.exports()[0], &options).unwrap();

    let overloaded = changed("north-american", "edit load.plant kw=7000");
    let edits = overloaded.calibrate(&readings, &Default::default()).unwrap().edits().to_owned();
    assert!(edits.contains("_240v") && !edits.contains("_277v"), "{edits}");
}

/// Houses with a load on each leg, behind centre-tapped transformers on these ports.
const CENTRE_TAPS: [&str; 4] = ["t1.1", "t3.2", "t5.3", "t7.1"];

fn with_centre_taps() -> Solution {
    let transformers = CENTRE_TAPS.iter().enumerate().map(|(k, port)| {
        format!("new transformer.s{k} xfmrcode=can buses=[{port} s{k}.1.0 s{k}.0.2] kvas=[25 25 25]\n")
    });
    let houses = (0..12).map(|house| {
        format!(
            "new line.h{house} bus1=s{}.1.2 bus2=h{house}.1.2 linecode=triplex length={} units=m\n\
             new load.h{house}a phases=1 bus1=h{house}.1 kv=0.12 kw=4 pf=0.95\n\
             new load.h{house}b phases=1 bus1=h{house}.2 kv=0.12 kw=3 pf=0.92\n",
            house / 3,
            20 + 2 * house
        )
    });
    changed("north-american", &String::from_iter(transformers.chain(houses)))
}

#[test]
fn meters_that_read_two_legs_get_a_centre_tapped_service() {
    let set = simulate(&with_centre_taps(), 7.0, |_| ());
    let is_house = |name: &str| name.starts_with('h') && !name.starts_with("home");
    let cell = |value: Option<f64>| value.map_or(String::new(), |value| value.to_string());

    let mut export = String::from("time,meter,phase,volts,kw,kvar\n");
    for own in set.readings().iter() {
        let (meter, leg) =
            if is_house(own.meter) { own.meter.split_once('.').unwrap() } else { (own.meter, "") };
        export +=
            &format!("{},{meter},{leg},{},{},{}\n", own.time, cell(own.volts), cell(own.kw), cell(own.kvar));
    }
    let map = String::from_iter((0..12).map(|house| format!("h{house},{}\n", CENTRE_TAPS[house / 3])));
    let mut options = phaseless::ReadOptions::default();
    options.map = phaseless::MeterMap::from_reader("map.csv", format!("meter,at\n{map}").as_bytes()).unwrap();
    let readings = Readings::from_reader("export.csv", export.as_bytes(), &options).unwrap();

    let calibration = changed("north-american", "").calibrate(&readings, &Default::default()).unwrap();
    assert_eq!(calibration.findings(), []);
    assert_eq!(calibration.edits().matches("windings=3").count(), CENTRE_TAPS.len());

    let corrected =
        Feeder::from_script(&(text("dss-cases/north-american.dss") + calibration.edits())).unwrap();
    for solution in [&corrected.solve().unwrap(), calibration.solution()] {
        let angles = solution.retrieve(&readings, &Default::default()).unwrap();
        assert_eq!(angles.meters().iter().filter(|own| is_house(own)).count(), 24);
        let errors = errors_where(&set, &angles, |own| is_house(own.meter));
        assert!(errors.rms < 0.06 && errors.covered > 0.85, "{errors:?}");
    }
}

#[test]
fn simulated_houses_with_two_legs_are_read_back_from_their_export() {
    let solution = changed("north-american", "");
    let set = simulate(&solution, 7.0, |own| (own.services, own.centre_taps) = (true, true));
    let legs = Vec::from_iter(set.truth().filter(|own| own.meter.starts_with("m00000")).take(2));
    assert!(((legs[0].angle_deg - legs[1].angle_deg).abs() - 180.0).abs() < 0.5, "{legs:?}");

    let map = String::from_iter(set.map().map(|(meter, at)| format!("{meter},{at}\n")));
    let mut options = phaseless::ReadOptions::default();
    options.map = phaseless::MeterMap::from_reader("map.csv", format!("meter,at\n{map}").as_bytes()).unwrap();
    let readings = Readings::from_frame("export", &set.exports()[0], &options).unwrap();

    let calibration = solution.calibrate(&readings, &Default::default()).unwrap();
    assert_eq!((calibration.findings(), calibration.edits().matches("windings=3").count()), (&[][..], 4));
    let angles = calibration.solution().retrieve(&readings, &Default::default()).unwrap();
    let errors = errors_where(&set, &angles, |own| own.meter.starts_with("m0"));
    assert!(errors.rms < 0.06 && errors.covered > 0.85, "{errors:?}");
}

#[test]
fn the_head_shows_the_kvar_of_many_houses_that_read_none() {
    let solution = changed("north-american", "batchedit load..* pf=0.8");
    let set = simulate(&solution, 7.0, |own| (own.services, own.kvar) = (true, 0.0));
    let angles = solution.retrieve(set.readings(), &Default::default()).unwrap();

    assert_eq!(of_kind(&angles, ModelFault::Unsure), [""; 0]);

    // With one power factor throughout, nothing tells a service transformer's X from its R. Only sigma can show that.
    let [of_primary, of_houses] = [false, true]
        .map(|is_house| errors_where(&set, &angles, |own| own.meter.starts_with("m0") == is_house));
    assert!(of_primary.rms < 0.06 && of_primary.covered > 0.9, "{of_primary:?}");
    assert!(of_houses.covered > 0.85, "{of_houses:?}");
}
