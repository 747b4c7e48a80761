//! Man pages and shell completions, made from the definitions of the command lines.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::{Shell, generate};

use crate::args::Cli;
use crate::output::printed;
use ebbd::Daemon;

fn completions_of(mut command: clap::Command, shell: Shell) -> Vec<u8> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    generate(shell, &mut command, name, &mut script);
    script
}

pub fn completions(shell: Shell) -> Result<()> {
    printed(std::io::stdout().write_all(&completions_of(Cli::command(), shell)))
}

/// Writes those of both programs where a package has them, below `share`.
pub fn install(share: &Path) -> Result<()> {
    for command in [Cli::command(), Daemon::command()] {
        let name = command.get_name();
        for (shell, dir, file) in [
            (Shell::Bash, "bash-completion/completions", name.to_owned()),
            (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
            (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        ] {
            fs::create_dir_all(share.join(dir))?;
            fs::write(share.join(dir).join(file), completions_of(command.clone(), shell))?;
        }
        fs::create_dir_all(share.join("man/man1"))?;
        clap_mangen::generate_to(command, share.join("man/man1"))?;
    }
    Ok(())
}
