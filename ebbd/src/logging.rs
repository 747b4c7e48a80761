//! The server's log, which goes to stderr. See "Logs" in `docs/servers.md`.

use std::io::IsTerminal;

use anyhow::{Context, Result};
use tracing_subscriber::EnvFilter;

use crate::args::LogFormat;

/// Starts the log. An invalid `filter` is an error, but the log still starts, so that it can report that error.
pub fn start(filter: &str, format: LogFormat) -> Result<()> {
    match EnvFilter::try_new(filter) {
        Ok(_) => {
            install_subscriber(filter, format);
            Ok(())
        }
        Err(error) => {
            install_subscriber("error", format);
            Err(error).with_context(|| format!("{filter:?} is not a log filter"))
        }
    }
}

fn install_subscriber(filter: &str, format: LogFormat) {
    // s3s would log signatures, and an error for every key that is not found.
    let filter = EnvFilter::new(format!("{filter},s3s=off"));
    let subscriber = tracing_subscriber::fmt()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr)
        .with_env_filter(filter);
    match format {
        LogFormat::Text => subscriber.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => subscriber.json().flatten_event(true).init(),
    }
}

/// Reports the error with which the process ends. In a JSON log it must be an object like every other line.
pub fn report_fatal(error: &anyhow::Error, format: LogFormat) {
    match format {
        LogFormat::Text => eprintln!("error: {error:#}"),
        LogFormat::Json => tracing::error!("{error:#}"),
    }
}
