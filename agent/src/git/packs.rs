//! Lists the objects that a cache stores, and the room that each takes. libgit2 does not tell which pack holds what.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use git2::Oid;

use crate::{files, space};

const INDEX_HEADER: &[u8] = b"\xfftOc\0\0\0\x02";
const FANOUT_SIZE: usize = 256 * 4;
const ID_SIZE: usize = 20;
/// An offset with this bit is a position in the table of 64-bit offsets.
const LARGE_OFFSET: u32 = 1 << 31;

pub struct Pack {
    pub path: PathBuf,
    pub modified: SystemTime,
    /// Each with its size in the pack.
    pub objects: Vec<(Oid, u64)>,
}

impl Pack {
    pub fn all_in(folder: &Path) -> anyhow::Result<Vec<Self>> {
        let mut packs = Vec::new();
        for name in files::names_in(folder)?.iter().filter(|name| name.ends_with(".pack")) {
            packs.push(Self::read(folder.join(name)).with_context(|| format!("cannot read the index of {name}"))?);
        }
        Ok(packs)
    }

    /// A pack that has lost its index holds nothing that can be found.
    fn read(path: PathBuf) -> anyhow::Result<Self> {
        let metadata = path.metadata()?;
        let index = path.with_extension("idx");
        let mut offsets = if index.exists() { parse_index(&fs::read(index)?)? } else { Vec::new() };
        offsets.sort_unstable();
        let mut objects = Vec::new();
        let mut end = metadata.len();
        for (offset, id) in offsets.into_iter().rev() {
            objects.push((id, end.saturating_sub(offset)));
            end = offset;
        }
        objects.reverse();
        Ok(Self { path, modified: metadata.modified()?, objects })
    }
}

/// Deletes a pack before its index, as an index that is left alone is ignored and later cleared away.
pub fn delete(pack: &Path) -> std::io::Result<()> {
    files::remove_tree(pack)?;
    files::remove_tree(&pack.with_extension("idx"))
}

/// Returns each object's offset and id, from an index of version 2 as `gitformat-pack` describes it.
fn parse_index(index: &[u8]) -> anyhow::Result<Vec<(u64, Oid)>> {
    ensure!(index.starts_with(INDEX_HEADER), "it is not of version 2");
    let ids = INDEX_HEADER.len() + FANOUT_SIZE;
    let count = u32::from_be_bytes(bytes_at(index, ids - 4)?) as usize;
    ensure!(count <= index.len() / ID_SIZE, "it is cut short");
    // The ids are followed by a checksum of each object, and then by the offsets.
    let offsets = ids + count * (ID_SIZE + 4);
    let large_offsets = offsets + count * 4;
    let mut objects = Vec::new();
    for number in 0..count {
        let id = Oid::from_bytes(&bytes_at::<ID_SIZE>(index, ids + number * ID_SIZE)?)?;
        let short = u32::from_be_bytes(bytes_at(index, offsets + number * 4)?);
        let offset = if short & LARGE_OFFSET == 0 {
            u64::from(short)
        } else {
            let position = ((short ^ LARGE_OFFSET) as usize).saturating_mul(8);
            u64::from_be_bytes(bytes_at(index, large_offsets.saturating_add(position))?)
        };
        objects.push((offset, id));
    }
    Ok(objects)
}

fn bytes_at<const N: usize>(index: &[u8], start: usize) -> anyhow::Result<[u8; N]> {
    index.get(start..).and_then(|rest| rest.first_chunk()).copied().context("it is cut short")
}

pub struct LooseObject {
    pub id: Oid,
    pub path: PathBuf,
    pub size: u64,
}

pub fn loose_objects(objects: &Path) -> std::io::Result<Vec<LooseObject>> {
    let mut found = Vec::new();
    for prefix in files::names_in(objects)?.into_iter().filter(|name| name.len() == 2) {
        for rest in files::names_in(&objects.join(&prefix))? {
            if let Ok(id) = Oid::from_str(&format!("{prefix}{rest}")) {
                let path = objects.join(&prefix).join(rest);
                found.push(LooseObject { id, size: space::used_by(&path), path });
            }
        }
    }
    Ok(found)
}
