//! `rewind-view FILE --format text|mermaid|svg|html|json [-o OUT]`

use clap::{Parser, ValueEnum};
use rewind_view::Format;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Shows a history that the `record` option of Rewind has written.
#[derive(Parser)]
#[command(name = "rewind-view", version)]
struct Arguments {
    /// The recorded history
    file: PathBuf,
    /// What to make of it [default: by the extension of OUT, or else text]
    #[arg(short, long)]
    format: Option<Format>,
    /// Write to this file instead of standard output
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
}

fn format_of(path: &Path) -> Option<Format> {
    match path.extension()?.to_str()? {
        "mmd" => Some(Format::Mermaid),
        extension => Format::from_str(extension, true).ok(),
    }
}

fn run(Arguments { file, format, output }: Arguments) -> Result<(), String> {
    let history = rewind_history::read(&file).map_err(|error| format!("{}: {error}", file.display()))?;
    let format = format.or_else(|| format_of(output.as_ref()?)).unwrap_or(Format::Text);
    let rendered = rewind_view::render(history, format);
    let Some(output) = output else {
        return match io::stdout().write_all(rendered.as_bytes()) {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(format!("standard output: {error}")),
            _ => Ok(()),
        };
    };
    let written = match fs::canonicalize(&output) {
        Ok(target) if fs::canonicalize(&file).is_ok_and(|file| file == target) => {
            Err(io::Error::other("this is the history itself; name another file"))
        }
        _ if fs::metadata(&output).is_ok_and(|existing| !existing.is_file()) => fs::write(&output, rendered),
        _ => rewind_history::write_atomically(&output, rendered.as_bytes()),
    };
    written.map_err(|error| format!("{}: {error}", output.display()))
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("rewind-view: {message}");
            ExitCode::FAILURE
        }
    }
}
