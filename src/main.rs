//! The `phaseless` command.

mod cli;
mod heap;

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os(), heap::use_huge_pages).into()
}
