//! The flags that `simulate` and `study` share: how the meters are simulated.

use crate::study::SimulationOptions;
use clap::Args;

#[derive(Args, Debug)]
#[command(next_help_heading = "Simulation")]
pub struct SimulationFlags {
    /// The span of the readings [default: 21]
    #[arg(long)]
    days: Option<f64>,
    /// The time between readings [default: 15]
    #[arg(long, value_name = "MINUTES")]
    step_minutes: Option<u32>,
    /// Of the random numbers; the same seed gives the same readings [default: 1]
    #[arg(long)]
    pub seed: Option<u64>,
    /// The relative standard deviation of a voltage [default: 0.001]
    #[arg(long, value_name = "SHARE")]
    voltage_noise: Option<f64>,
    /// The same at the head [default: 0.0002]
    #[arg(long, value_name = "SHARE")]
    head_noise: Option<f64>,
    /// That of kW and of kvar, relative to the apparent power [default: 0.01]
    #[arg(long, value_name = "SHARE")]
    power_noise: Option<f64>,
    /// The factor on loads that have no shape [default: 0.7]
    #[arg(long, value_name = "FACTOR")]
    load_scale: Option<f64>,
    /// The spread of each load about its shape [default: 0.3; on a MATPOWER case 0.05]
    #[arg(long, value_name = "SHARE")]
    load_spread: Option<f64>,
    /// The spread of kvar per kW; 0 fixes the power factor [default: 0.15; on a MATPOWER case 0.025]
    #[arg(long, value_name = "SHARE")]
    reactive_spread: Option<f64>,
    /// Let regulators and capacitors move, and log the taps
    #[arg(long)]
    controls: bool,
    /// Give loads spikes and idle hours
    #[arg(long)]
    spiky: bool,
    /// The share of loads with solar panels [default: 0]
    #[arg(long, value_name = "SHARE")]
    solar: Option<f64>,
    /// The spread of the meters' lasting errors in voltage; five times that in power [default: 0; in a study 0.001]
    #[arg(long, value_name = "SHARE")]
    bias: Option<f64>,
    /// The share of loads that have a meter [default: 1]
    #[arg(long, value_name = "SHARE")]
    metered: Option<f64>,
    /// The spread of true line lengths about the script's; half of it for codes and transformers [default: 0]
    #[arg(long, value_name = "SHARE")]
    impedance_error: Option<f64>,
    /// The share of one-phase laterals and loads that are truly on another phase [default: 0]
    #[arg(long, value_name = "SHARE")]
    phase_error: Option<f64>,
    /// The share of service transformers whose tap is truly 2.5 % away [default: 0]
    #[arg(long, value_name = "SHARE")]
    tap_error: Option<f64>,
    /// Make readings and true angles the means over their interval
    #[arg(long)]
    averaged: bool,
    /// The share of meters whose volts are one sample at the interval's end, beside mean powers [default: 0; in a study 1]
    #[arg(long, value_name = "SHARE")]
    sampled_volts: Option<f64>,
    /// The step of a customer's volts where they have three digits; 1 gives whole volts [default: 0; in a study 0.1]
    #[arg(long, value_name = "VOLTS")]
    resolution: Option<f64>,
    /// The share of meters that read kvar, which are the largest customers' [default: 1]
    #[arg(long, value_name = "SHARE")]
    kvar: Option<f64>,
    /// The share of meters that read volts [default: 1]
    #[arg(long, value_name = "SHARE")]
    voltmeters: Option<f64>,
    /// Leave out the meters at the head
    #[arg(long)]
    no_head: bool,
    /// The source's negative sequence, root mean square [default: 0]
    #[arg(long, value_name = "SHARE")]
    unbalance: Option<f64>,
    /// Lines and capacitors to switch against the script, as in line.sw5,line.sw7; line.sw5/2 is one conductor
    #[arg(long, value_name = "ELEMENTS", value_delimiter = ',')]
    switch: Vec<String>,
    /// The days between which they are switched [default: throughout]
    #[arg(long, num_args = 2, value_names = ["FROM", "UNTIL"])]
    switch_days: Vec<f64>,
    /// Supply what the switching cuts off from another feeder [default: its meters read zero]
    #[arg(long)]
    other_feeder: bool,
    /// Make the primary's small loads houses, behind transformers and drops that the script lacks
    #[arg(long)]
    services: bool,
    /// Give those transformers centre taps, and each house two legs of 120 V
    #[arg(long)]
    centre_taps: bool,
    /// The share of customers that are truly on the transformer next to the recorded one [default: 0]
    #[arg(long, value_name = "SHARE")]
    transformer_error: Option<f64>,
}

impl SimulationFlags {
    /// These options, with what the flags change in them.
    pub fn over(&self, mut options: SimulationOptions) -> SimulationOptions {
        options.days = self.days.unwrap_or(options.days);
        options.step_minutes = self.step_minutes.unwrap_or(options.step_minutes);
        options.seed = self.seed.unwrap_or(options.seed);

        options.voltage_noise = self.voltage_noise.unwrap_or(options.voltage_noise);
        options.head_noise = self.head_noise.unwrap_or(options.head_noise);
        options.power_noise = self.power_noise.unwrap_or(options.power_noise);
        options.bias = self.bias.unwrap_or(options.bias);
        options.metered = self.metered.unwrap_or(options.metered);

        options.load_scale = self.load_scale.unwrap_or(options.load_scale);
        options.solar = self.solar.unwrap_or(options.solar);
        options.load_spread = self.load_spread.or(options.load_spread);
        options.reactive_spread = self.reactive_spread.or(options.reactive_spread);
        options.controls |= self.controls;
        options.spiky |= self.spiky;

        options.impedance_error = self.impedance_error.unwrap_or(options.impedance_error);
        options.phase_error = self.phase_error.unwrap_or(options.phase_error);
        options.tap_error = self.tap_error.unwrap_or(options.tap_error);
        options.transformer_error = self.transformer_error.unwrap_or(options.transformer_error);
        options.services |= self.services;
        options.centre_taps |= self.centre_taps;
        options.other_feeder |= self.other_feeder;
        if !self.switch.is_empty() {
            options.switch.clone_from(&self.switch);
        }
        options.switch_days = self.switch_days.last_chunk().copied().or(options.switch_days);

        options.averaged |= self.averaged;
        options.sampled_volts = self.sampled_volts.unwrap_or(options.sampled_volts);
        options.resolution = self.resolution.unwrap_or(options.resolution);
        options.kvar = self.kvar.unwrap_or(options.kvar);
        options.voltmeters = self.voltmeters.unwrap_or(options.voltmeters);
        options.no_head |= self.no_head;
        options.unbalance = self.unbalance.unwrap_or(options.unbalance);
        options
    }
}
