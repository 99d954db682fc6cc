//! The `deputy` binary itself.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Output, Stdio};
use std::thread::JoinHandle;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::*;

/// The binary with none of this machine's settings.
pub fn deputy(settings: &[(&str, &str)]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_deputy"));
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("DEPUTY_POSTGRES_MIRROR", "off")
        .env("DEPUTY_LISTEN", "127.0.0.1:0");
    command.envs(
        settings.iter().map(|(name, value)| (format!("DEPUTY_{}", name.to_uppercase()), value)),
    );
    command
}

/// Whether it succeeded, and all that it printed.
pub async fn finish(command: &mut Command) -> (bool, String) {
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The test's own server must be free to answer it.
    let output = tokio::task::spawn_blocking(move || child.wait_with_output()).await;
    let Output { status, stdout, stderr } = output.unwrap().unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

/// Asserts that a command failed with these words.
#[track_caller]
pub fn refuses((succeeded, said): (bool, String), words: &str) {
    assert!(!succeeded && said.contains(words), "{words:?} is not the refusal in: {said}");
}

/// Asserts that a command succeeded, and returns what it printed.
#[track_caller]
pub fn succeeds((succeeded, said): (bool, String)) -> String {
    assert!(succeeded, "{said}");
    said
}

impl World {
    /// Runs a command on this world's database.
    pub async fn cli(&self, arguments: &[&str]) -> (bool, String) {
        let settings = [("database_url", &*self.database_url), ("master_key", MASTER_KEY)];
        finish(deputy(&settings).args(arguments)).await
    }

    /// What a command that must succeed prints with `--json`.
    pub async fn cli_json(&self, arguments: &[&str]) -> Value {
        let (succeeded, said) = self.cli(&[arguments, &["--json"]].concat()).await;
        assert!(succeeded, "{said}");
        serde_json::from_str(&said).unwrap()
    }
}

pub struct Server {
    child: Child,
    pub url: String,
    /// What it logged until it listened.
    pub start_log: String,
    log: Option<JoinHandle<String>>,
}

impl Server {
    /// Returns once it listens.
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        let mut log = String::new();
        while !log.contains(r#""message":"listening""#) {
            assert!(stderr.read_line(&mut log).unwrap() > 0, "it did not start:\n{log}");
        }
        let line: Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
        let start_log = log.clone();
        let log = std::thread::spawn(move || stderr.read_to_string(&mut log).map(|_| log).unwrap());
        Self { child, url: format!("http://{}", line.text("address")), start_log, log: Some(log) }
    }

    pub fn call(&self, method: Method, path: &str) -> Call {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        Call::new(client.request(method, format!("{}{path}", self.url)))
    }

    /// Returns its standard output and its log.
    pub fn stop(mut self, signal: Signal) -> (String, String) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        assert_eq!(self.child.wait().unwrap().success(), signal != Signal::SIGKILL);
        let printed = std::io::read_to_string(self.child.stdout.take().unwrap()).unwrap();
        (printed, self.log.take().unwrap().join().unwrap())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Both fail only if it has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The word after `before` in what was printed.
pub fn printed_after<'a>(printed: &'a str, before: &str) -> &'a str {
    printed
        .split_once(before)
        .unwrap_or_else(|| panic!("{printed}"))
        .1
        .split_whitespace()
        .next()
        .unwrap()
}
