//! Histories as bytes. This is the only module that knows of bincode.

use crate::History;
use crate::validate::validate;
use bincode::config::{self, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::{fmt, io};

const MAGIC: &[u8; 8] = b"\x89REWIND\n";
pub const VERSION: u32 = 1;
pub(crate) const HEADER: usize = 20;

/// The limits of a reader, which together bound its memory.
pub const MAX_BYTES: u64 = 64 << 20;
pub const MAX_ITEMS: usize = 250_000;
const MAX_ITEM_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub enum Error {
    Io(io::Error),
    Foreign,
    Newer(u32),
    Cut,
    Oversized,
    Damaged(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Error::Io(error) => error.fmt(f),
            Error::Foreign => write!(f, "not a Rewind history; the `record` option writes one"),
            Error::Newer(version) => {
                write!(f, "a version {version} history, and this reader stops at version {VERSION}; use a newer one")
            }
            Error::Cut => write!(f, "the history is cut short; copy or record it again"),
            Error::Oversized => {
                write!(f, "too large: a history has at most {} MiB and {MAX_ITEMS} events", MAX_BYTES >> 20)
            }
            Error::Damaged(what) => write!(f, "the history is damaged: {what}"),
        }
    }
}

impl std::error::Error for Error {}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Error::Io(error)
    }
}

fn settings() -> impl Config {
    config::standard().with_limit::<MAX_ITEM_BYTES>()
}

pub fn encode(history: &History) -> io::Result<Vec<u8>> {
    let History { omitted, processes, sites, checkpoints, messages, events } = history;
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &[0; 8]].concat();
    put(&mut bytes, &(omitted, processes, sites, checkpoints, messages, events))?;
    let length = (bytes.len() - HEADER) as u64;
    bytes[HEADER - 8..HEADER].copy_from_slice(&length.to_le_bytes());
    Ok(bytes)
}

fn put(bytes: &mut Vec<u8>, value: &impl Serialize) -> io::Result<usize> {
    bincode::serde::encode_into_std_write(value, bytes, settings()).map_err(io::Error::other)
}

/// The length of the body, if `bytes` start with a header that this reader accepts.
pub(crate) fn body_length(bytes: &[u8]) -> Result<u64, Error> {
    if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
        return Err(Error::Foreign);
    }
    let (version, rest) = bytes.get(MAGIC.len()..).and_then(<[u8]>::split_first_chunk).ok_or(Error::Cut)?;
    match u32::from_le_bytes(*version) {
        0 => return Err(Error::Damaged("there is no version 0")),
        VERSION => {}
        newer => return Err(Error::Newer(newer)),
    }
    let length = u64::from_le_bytes(*rest.first_chunk().ok_or(Error::Cut)?);
    if length > MAX_BYTES { Err(Error::Oversized) } else { Ok(length) }
}

/// Every index in the result is in range, and every event refers only to earlier ones.
pub fn decode(bytes: &[u8]) -> Result<History, Error> {
    let length = body_length(bytes)?;
    let mut body = Body(&bytes[HEADER..]);
    let found = body.0.len() as u64;
    if found < length {
        return Err(Error::Cut);
    }
    let history = History {
        omitted: body.item()?,
        processes: body.list()?,
        sites: body.list()?,
        checkpoints: body.list()?,
        messages: body.list()?,
        events: body.list()?,
    };
    if found > length || !body.0.is_empty() {
        return Err(Error::Damaged("there are bytes after its end"));
    }
    validate(&history).map_err(Error::Damaged)?;
    Ok(history)
}

struct Body<'a>(&'a [u8]);

impl Body<'_> {
    fn item<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let (item, length) = bincode::serde::decode_from_slice(self.0, settings())
            .map_err(|_| Error::Damaged("an item cannot be decoded"))?;
        self.0 = &self.0[length..];
        Ok(item)
    }

    /// Item by item, since an item takes many times more room in memory than in the file.
    fn list<T: DeserializeOwned>(&mut self) -> Result<Vec<T>, Error> {
        let count: u64 = self.item()?;
        if count > MAX_ITEMS as u64 {
            return Err(Error::Oversized);
        }
        (0..count).map(|_| self.item()).collect()
    }
}
