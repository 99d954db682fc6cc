//! The binary and its commands.

mod apply;
mod apply_leftovers;
mod apply_records;
mod backup;
mod commands;
mod incident;
mod master_key;
mod postgres_download;
mod process;
mod schemas;
mod token;
mod token_cache;
mod token_keys;
