//! Finding and running the programs under test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

#[derive(clap::Args, Default)]
pub struct Binary {
    /// The daemon to run [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    peerlot: Option<PathBuf>,
}

impl Binary {
    /// Finds the daemon. Under `cargo run`, first builds it from the present code.
    pub fn path(&self) -> Result<PathBuf> {
        if let Some(path) = &self.peerlot {
            return Ok(path.clone());
        }
        let own = env::current_exe()?;
        let dir = own
            .ancestors()
            .skip(1)
            .find(|dir| !dir.ends_with("deps"))
            .context("this program is in no folder")?;
        let path = dir.join("peerlot");
        // A workspace's tests have built it already, and are running it.
        if let Some(cargo) = env::var_os("CARGO").filter(|_| !cfg!(test) || !path.exists()) {
            let release = dir.ends_with("release").then_some("--release");
            let built = Command::new(cargo)
                .args(["build", "--package", "peerlot"])
                .args(release)
                .status()?;
            ensure!(built.success(), "the daemon does not build");
        }
        ensure!(
            path.exists(),
            "there is no {}; build it, or give --peerlot",
            path.display()
        );
        Ok(path)
    }
}

/// A command that no setting in the caller's environment reaches.
pub fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().stdin(Stdio::null());
    command.envs(env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// Runs a command to its end, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let [printed, complaint] = [&output.stdout, &output.stderr].map(|b| String::from_utf8_lossy(b));
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        format!("{printed}{complaint}").trim()
    );
    Ok(printed.into_owned())
}

pub fn version(program: &Path, flag: &str) -> Result<String> {
    let printed = output(command(program).arg(flag))?;
    Ok(printed.lines().next().unwrap_or_default().to_owned())
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn spawn(mut command: Command) -> Result<Self> {
        let child = command.spawn();
        let program = command.get_program().display();
        Ok(Self(
            child.with_context(|| format!("cannot run {program}"))?,
        ))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // These fail only if it has been reaped already.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
