//! Man pages and shell completions, made from the definitions of the two programs' command lines.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::{Shell, generate};
use ebbd::Daemon;

use crate::args::Cli;
use crate::output::check_stdout;

/// Prints the script that completes `ecadmin`'s commands in a shell.
pub fn completions(shell: Shell) -> Result<()> {
    let script = completion_script(Cli::command(), shell);
    check_stdout(std::io::stdout().write_all(&script))
}

/// Writes the completions and man pages of both programs below `share`, in the places where a package has them.
pub fn install(share: &Path) -> Result<()> {
    for command in [Cli::command(), Daemon::command()] {
        install_completions(&command, share)?;

        let man_dir = share.join("man/man1");
        fs::create_dir_all(&man_dir)?;
        clap_mangen::generate_to(command, man_dir)?;
    }
    Ok(())
}

fn install_completions(command: &clap::Command, share: &Path) -> Result<()> {
    let program = command.get_name();
    let places = [
        (Shell::Bash, "bash-completion/completions", program.to_owned()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{program}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{program}.fish")),
    ];
    for (shell, dir, file) in places {
        let dir = share.join(dir);
        fs::create_dir_all(&dir)?;
        fs::write(dir.join(file), completion_script(command.clone(), shell))?;
    }
    Ok(())
}

fn completion_script(mut command: clap::Command, shell: Shell) -> Vec<u8> {
    let program = command.get_name().to_owned();
    let mut script = Vec::new();
    generate(shell, &mut command, program, &mut script);
    script
}
