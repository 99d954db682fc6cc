//! The master key that Deputy keeps for the private Postgres.
//!
//! A rotation writes `master.key.next`, changes the database, and renames the file. Both files are
//! tried at every start, so a crash at any point leaves a key that works.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};

use crate::config::{secret_file, text_file};
use crate::crypto::MasterKey;
use crate::domain::Timestamp;

pub struct KeyFile {
    folder: PathBuf,
    pub path: PathBuf,
    next: PathBuf,
}

impl KeyFile {
    pub fn within(folder: &Path) -> Self {
        let [path, next] = ["master.key", "master.key.next"].map(|name| folder.join(name));
        Self { folder: folder.to_owned(), path, next }
    }

    pub fn create_if_missing(&self) -> Result<()> {
        made(&self.path).map(drop)
    }

    /// The key, and that of a rotation that has not finished.
    pub fn read(&self) -> Result<Vec<MasterKey>> {
        // In this order, a rename between the two reads loses neither.
        let next = text_file::read(&self.next).ok();
        let current = text_file::read(&self.path)
            .map_err(|why| anyhow!("{why}; put the master key there, or set DEPUTY_MASTER_KEY"))?;
        let next = next.map(|text| decode(&self.next, &text));
        [decode(&self.path, &current)].into_iter().chain(next).collect()
    }

    /// `rewrap` gets the keys that may be in force, and the new one. Returns where the old key is
    /// now, since older backups need it.
    pub async fn rotate(
        &self,
        now: Timestamp,
        rewrap: impl AsyncFnOnce(&[MasterKey], &MasterKey) -> Result<()>,
    ) -> Result<PathBuf> {
        let folder = File::open(&self.folder)?;
        folder.try_lock().context("another rotation is under way")?;
        let next = made(&self.next)?;
        rewrap(&self.read()?, &next).await?;
        let retired = self.folder.join(format!("master.key.until-{}", now.millis()));
        secret_file::create(&retired, &fs::read_to_string(&self.path)?)?;
        fs::rename(&self.next, &self.path)?;
        folder.sync_all()?;
        Ok(retired)
    }
}

fn made(path: &Path) -> Result<MasterKey> {
    decode(path, &secret_file::read_or_create(path, || Ok(MasterKey::generate_encoded()))?)
}

fn decode(path: &Path, text: &str) -> Result<MasterKey> {
    MasterKey::decode(text).map_err(|why| anyhow!("{}: {why}", path.display()))
}
