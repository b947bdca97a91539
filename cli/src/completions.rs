//! `shmtimer completions`: a script for the shell.

use anyhow::Result;
use clap_complete::Shell;

use crate::output;

/// Print the script that makes a shell complete this command
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(shmtimer completions bash)")]
pub struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args, mut cli: clap::Command) -> Result<()> {
    // The generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "shmtimer", &mut script);
    output::write(script)
}
