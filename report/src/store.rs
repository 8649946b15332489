//! Writes results so that neither a crash nor a second run destroys one.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ebbtide_spec::outcome::RunResult;

#[derive(Debug, thiserror::Error)]
#[error("cannot write to {}: {source}", .directory.display())]
pub struct StoreError {
    directory: PathBuf,
    source: io::Error,
}

/// A directory that is known to take files.
#[derive(Clone, Debug)]
pub struct Destination {
    directory: PathBuf,
    overwrite: bool,
}

impl Destination {
    /// Call this before a run, so that a bad path does not cost the run's result.
    ///
    /// Unless `overwrite` is set, files of an earlier result are moved to `earlier/N`.
    pub fn prepare(directory: PathBuf, overwrite: bool) -> Result<Self, StoreError> {
        match fs::create_dir_all(&directory).and_then(|()| tempfile::tempfile_in(&directory)) {
            Ok(_) => Ok(Self { directory, overwrite }),
            Err(source) => Err(StoreError { directory, source }),
        }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Writes `result.json` and `report.html`.
    pub fn write(&self, result: &RunResult) -> Result<(), StoreError> {
        let json =
            serde_json::to_string_pretty(result).map_err(|error| self.error(error.into()))?;
        self.write_files(&[("result.json", json + "\n"), ("report.html", crate::html(result))])
    }

    /// Writes files that belong together, each of them whole or not at all.
    pub fn write_files(&self, files: &[(&str, String)]) -> Result<(), StoreError> {
        let write = || {
            if !self.overwrite {
                self.set_aside(files.iter().map(|(name, _)| *name))?;
            }
            files.iter().try_for_each(|(name, text)| self.replace(name, text))
        };
        write().map_err(|source| self.error(source))
    }

    fn set_aside<'a>(&self, names: impl Iterator<Item = &'a str>) -> io::Result<()> {
        let present: Vec<_> = names.filter(|name| self.directory.join(name).exists()).collect();
        if present.is_empty() {
            return Ok(());
        }
        let earlier = self.directory.join("earlier");
        fs::create_dir_all(&earlier)?;
        let taken = fs::read_dir(&earlier)?.flatten();
        let last = taken.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok()).max();
        let shelf = earlier.join((u64::from(last.unwrap_or(0)) + 1).to_string());
        fs::create_dir(&shelf)?;
        present.iter().try_for_each(|name| fs::rename(self.directory.join(name), shelf.join(name)))
    }

    fn replace(&self, name: &str, text: &str) -> io::Result<()> {
        // Opened by hand so that the file gets the user's usual permissions.
        let create = |path: &Path| fs::File::create_new(path);
        let mut draft = tempfile::Builder::new().make_in(&self.directory, create)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(self.directory.join(name)).map(drop).map_err(|failed| failed.error)
    }

    fn error(&self, source: io::Error) -> StoreError {
        StoreError { directory: self.directory.clone(), source }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_earlier_result_is_kept_unless_asked_otherwise() {
        let folder = tempfile::tempdir().unwrap();
        for (text, overwrite) in [("1", false), ("2", false), ("3", true), ("4", false)] {
            let destination = Destination::prepare(folder.path().into(), overwrite).unwrap();
            destination.write_files(&[("result.json", text.into())]).unwrap();
        }
        let read = |path| fs::read_to_string(folder.path().join(path).join("result.json")).unwrap();
        assert_eq!(["earlier/1", "earlier/2", "."].map(read), ["1", "3", "4"]);
    }
}
