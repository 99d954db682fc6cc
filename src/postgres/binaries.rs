//! Finding the machine's Postgres server programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::PostgresError;

const OLDEST_MAJOR: u32 = 13;

/// Folders that have one folder for each version, and what the names of those start with.
const VERSIONED: [(&str, &str); 6] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/libexec", "postgresql"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

/// The folder with `postgres` and `initdb`. A cluster that exists needs its own `major` version.
pub fn find(major: Option<u32>) -> Result<PathBuf, PostgresError> {
    let fits = |found| major.map_or(found >= OLDEST_MAJOR, |major| found == major);
    let found = candidates().find(|folder| major_of(folder).is_some_and(fits));
    found.ok_or_else(|| PostgresError::NoBinaries {
        wanted: major.map_or(format!("{OLDEST_MAJOR} or later"), |major| major.to_string()),
        install: install_command(major),
    })
}

fn candidates() -> impl Iterator<Item = PathBuf> {
    let path: Vec<_> =
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    let configured =
        std::iter::once_with(|| output_of(Path::new("pg_config"), "--bindir")).flatten();
    let versioned = VERSIONED.into_iter().flat_map(|(parent, start)| {
        let entries = std::fs::read_dir(parent).into_iter().flatten().flatten();
        let matching =
            entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(start));
        let mut folders: Vec<_> = matching.map(|entry| entry.path().join("bin")).collect();
        folders.sort_by(|a, b| b.cmp(a));
        folders
    });
    // Links are followed, because `initdb` looks for its files beside itself.
    let real =
        |folder: PathBuf| Some(folder.join("initdb").canonicalize().ok()?.parent()?.to_owned());
    path.into_iter().chain(configured.map(PathBuf::from)).chain(versioned).filter_map(real)
}

/// From `postgres (PostgreSQL) 15.4 (Debian …)`.
fn major_of(folder: &Path) -> Option<u32> {
    let line = output_of(&folder.join("postgres"), "--version")?;
    line.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

fn output_of(program: &Path, flag: &str) -> Option<String> {
    let output = Command::new(program).arg(flag).output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}

fn install_command(major: Option<u32>) -> String {
    let suffix = |joint: &str| major.map(|major| format!("{joint}{major}")).unwrap_or_default();
    if cfg!(target_os = "macos") {
        format!("brew install postgresql@{}", major.unwrap_or(17))
    } else if Path::new("/etc/redhat-release").exists() {
        format!("sudo dnf install postgresql{}-server", suffix(""))
    } else {
        format!("sudo apt-get install postgresql{}", suffix("-"))
    }
}
