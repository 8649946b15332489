//! Reads the scenario that a command was given.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use ebbtide_spec::read::MAX_FILE_BYTES;
use ebbtide_spec::{Problems, Scenario};

use crate::exit::Failure;

#[derive(clap::Args)]
pub struct ScenarioArgs {
    /// A scenario in YAML or JSON.
    pub file: PathBuf,
}

impl ScenarioArgs {
    pub fn load(&self) -> Result<Scenario, Failure> {
        Scenario::parse(read(&self.file)?).map_err(|problems| invalid(&self.file, &problems))
    }
}

/// Stops just past the size limit, which the parser then reports.
pub fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| Failure::BadInput(format!("cannot read {}: {error}", path.display())))?;
    Ok(bytes)
}

pub fn invalid(path: &Path, problems: &Problems) -> Failure {
    let lines: String = problems.0.iter().map(|problem| format!("\n  {problem}")).collect();
    Failure::BadInput(format!("{} is not valid:{lines}", path.display()))
}
