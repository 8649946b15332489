//! Runs the release binary that lies beside this one.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::process::{Core, Process};

fn program() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("ebbtide"))
}

pub struct Run {
    pub process: Process,
    folder: TempDir,
}

impl Run {
    pub fn start(core: Core, spec: Value, agents: &[&Agent]) -> Result<Self> {
        Self::spawn("run", core, spec, agents)
    }

    pub fn search(spec: Value) -> Result<Self> {
        Self::spawn("capacity", Core::Any, spec, &[])
    }

    fn spawn(subcommand: &str, core: Core, spec: Value, agents: &[&Agent]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let scenario = json!({
            "apiVersion": "ebbtide.dev/v1", "kind": "Scenario", "metadata": {"name": "bench"}, "spec": spec,
        });
        std::fs::write(folder.path().join("bench.json"), scenario.to_string())?;
        let mut command = core.command(program()?);
        command.current_dir(&folder).args([subcommand, "bench.json", "--out", "."]);
        command.args(agents.iter().map(|agent| format!("--agent={}", agent.address)));
        Ok(Self { process: Process::spawn(&mut command)?, folder })
    }

    pub fn result(mut self) -> Result<Value> {
        self.process.wait()?;
        let json = std::fs::read(self.folder.path().join("result.json"));
        Ok(serde_json::from_slice(&json.with_context(|| self.process.output())?)?)
    }
}

pub struct Agent {
    pub process: Process,
    address: String,
}

impl Agent {
    pub fn start(core: Core) -> Result<Self> {
        let mut process =
            Process::spawn(core.command(program()?).args(["agent", "--listen", "127.0.0.1:0"]))?;
        let address =
            process.watch(|output| Some(output.strip_suffix('\n')?.rsplit(' ').next()?.into()))?;
        Ok(Self { process, address })
    }
}

pub fn number(result: &Value, pointer: &str) -> f64 {
    result.pointer(pointer).and_then(Value::as_f64).unwrap_or(f64::NAN)
}
