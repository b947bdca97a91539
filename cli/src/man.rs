//! `shmtimer man`: the manual page, made from the same text as `--help`.

use std::io;

use anyhow::Result;
use clap_mangen::Man;

use crate::output;

const EXIT_STATUS: &str = "\
.SH \"EXIT STATUS\"
0 for success, 1 for failure, and 2 for bad usage.
";

/// Print the manual page
#[derive(clap::Args)]
#[command(after_help = "Example:\n  shmtimer man | man -l -")]
pub struct Args {}

pub fn run(_: Args, cli: clap::Command) -> Result<()> {
    let (man, mut page) = (Man::new(cli.clone()), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    page.extend(b".SH SYNOPSIS\n\\fBshmtimer\\fR [\\fIOPTIONS\\fR] \\fICOMMAND\\fR ...\n");
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    for command in cli.get_subcommands() {
        page.extend(subsection(command)?.bytes());
    }
    page.extend(EXIT_STATUS.bytes());
    output::write(page)
}

/// A subcommand's own page, with its headings turned into paragraph breaks.
fn subsection(command: &clap::Command) -> io::Result<String> {
    let (man, mut page) = (Man::new(command.clone().disable_help_flag(true)), Vec::new());
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.get_after_help().is_some() {
        page.extend(b".nf\n");
        man.render_extra_section(&mut page)?;
        page.extend(b".fi\n");
    }
    let page = String::from_utf8_lossy(&page);
    let body = page.lines().map(|line| if line.starts_with(".SH") { ".PP" } else { line });
    Ok(format!(
        ".SS \"shmtimer {}\"\n{}\n",
        command.get_name(),
        body.collect::<Vec<_>>().join("\n")
    ))
}
