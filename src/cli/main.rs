mod feeder; mod output; mod table;
use clap::Parser;
use table::Cell::*;
#[derive(Parser)]
enum Cli { Solve{ f: std::path::PathBuf, #[command(flatten)] i: feeder::Import, #[command(flatten)] o: output::Output}, Lemma(feeder::Lemma), Certify(feeder::Certify),
 Matrix{ f: std::path::PathBuf, #[arg(long)] kind: phaseless::MatrixKind, #[command(flatten)] i: feeder::Import, #[command(flatten)] o: output::Output} }
fn run()->phaseless::Result<()>{ match Cli::parse(){ Cli::Solve{f,i,o}=>feeder::write_voltages(&i.solve(&f)?,&o), Cli::Lemma(l)=>l.run(), Cli::Certify(l)=>l.run(),
 Cli::Matrix{f,kind,i,o}=>{ let m=i.solve(&f)?.matrix(kind)?; let mut r=table::Rows::new(o.format(),&["row","column","re","im"]); for &(i,k,z) in &m.entries { r.push(&[Text(&m.labels[i]),Text(&m.labels[k]),Number(z.re),Number(z.im)]);} r.write(&o)} } }
fn main(){ if let Err(e)=run(){ match e { phaseless::Error::Input(_)=>eprintln!("{e}"), _=>eprintln!("error: {e}")}; std::process::exit(1)} }
