//! The `phaseless` command.

/// It keeps freed memory for the next use. With the system's allocator, a quarter of a solve goes on page faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    phaseless::cli::run(std::env::args_os()).into()
}
