//! Starting and signalling the guest's command.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::{env, io};

use rustix::process::{Pid, Rlimit, Signal, WaitStatus, kill_process_group};

use crate::init::Machine;
use crate::sys;

/// The shell's exit codes for a command that never ran.
const NOT_FOUND: i32 = 127;
const NOT_RUNNABLE: i32 = 126;

/// What a terminal sends to a whole job. A shell that waits for a child expects the child to get these too.
const JOB_SIGNALS: [Signal; 5] = [Signal::INT, Signal::QUIT, Signal::TSTP, Signal::CONT, Signal::WINCH];

/// What to run. It gets the agent's standard streams and working directory.
#[derive(Clone, Debug)]
pub struct Command {
    /// The program, then its arguments.
    pub arguments: Vec<OsString>,
    /// The complete environment, or `None` for the agent's.
    pub env: Option<Vec<(OsString, OsString)>>,
    /// Standard input is a terminal that no session controls, and becomes the command's.
    pub terminal: bool,
}

/// Why a command never ran.
#[derive(Debug, thiserror::Error)]
#[error("cannot run {program:?}: {reason}")]
pub(crate) struct StartError {
    program: OsString,
    reason: String,
    pub exit_code: i32,
}

impl Command {
    /// Starts the command as the leader of a new session. The caller reaps it.
    pub(crate) fn start(
        &self,
        descriptor_limit: Rlimit,
        machine: Option<&Machine>,
    ) -> Result<Pid, StartError> {
        let program = self.arguments.first().map_or(OsStr::new(""), OsString::as_os_str);
        let mut command = std::process::Command::new(program);
        command.args(self.arguments.iter().skip(1));
        if let Some(env) = &self.env {
            command.env_clear().envs(env.iter().cloned());
        }
        sys::start_afresh(&mut command, self.terminal, descriptor_limit);
        let prepared = machine.map_or(Ok(()), |machine| machine.prepare(&mut command));
        prepared
            .and_then(|()| command.spawn())
            .map(|child| Pid::from_child(&child))
            .map_err(|error| self.explain(program, &error))
    }

    /// The error number alone misleads: a closed folder in `PATH` turns "not found" into "permission
    /// denied", and a missing interpreter is reported as if the script were missing.
    fn explain(&self, program: &OsStr, error: &io::Error) -> StartError {
        let searched = !program.as_encoded_bytes().contains(&b'/');
        let exists = if searched { self.is_in_path(program) } else { PathBuf::from(program).exists() };
        let (exit_code, reason) = match error.kind() {
            io::ErrorKind::NotFound if exists => (NOT_FOUND, "its interpreter or loader is missing".into()),
            io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied if searched && !exists => {
                (NOT_FOUND, "not found in the guest's PATH".into())
            }
            io::ErrorKind::NotFound => (NOT_FOUND, "not found in the guest".into()),
            _ => (NOT_RUNNABLE, error.to_string()),
        };
        StartError { program: program.into(), reason, exit_code }
    }

    fn is_in_path(&self, program: &OsStr) -> bool {
        let path = match &self.env {
            Some(env) => env.iter().rfind(|(name, _)| name == "PATH").map(|(_, value)| value.clone()),
            None => env::var_os("PATH"),
        };
        let path = path.unwrap_or_else(|| "/bin:/usr/bin".into());
        env::split_paths(&path).any(|folder| folder.join(program).is_file())
    }
}

/// Signals a command that has not been reaped, so that `command` cannot name another process.
pub(crate) fn signal(command: Pid, number: i32) {
    // This fails only if the command is ending anyway.
    let _ = match JOB_SIGNALS.into_iter().find(|signal| signal.as_raw() == number) {
        Some(signal) => kill_process_group(command, signal).map_err(io::Error::from),
        None => sys::kill(command, number),
    };
}

/// The status as a shell gives it: death by signal N is 128 + N.
pub(crate) fn exit_code(status: WaitStatus) -> i32 {
    status.exit_status().unwrap_or_else(|| 128 + status.terminating_signal().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use rustix::process::{Resource, WaitOptions, getrlimit, waitpid};

    use super::*;

    fn start(arguments: &[&str], path: &OsStr) -> Result<Pid, StartError> {
        let (arguments, env) =
            (arguments.iter().map(OsString::from).collect(), vec![("PATH".into(), path.into())]);
        Command { arguments, env: Some(env), terminal: false }.start(getrlimit(Resource::Nofile), None)
    }

    fn wait(command: Pid) -> i32 {
        exit_code(waitpid(Some(command), WaitOptions::empty()).unwrap().unwrap().1)
    }

    #[test]
    fn exit_codes_are_the_shells() {
        let path = OsStr::new("/bin:/usr/bin");
        assert_eq!(wait(start(&["sh", "-c", "exit 7"], path).unwrap()), 7);
        for number in [libc::SIGINT, libc::SIGKILL, libc::SIGPIPE, libc::SIGTERM, sys::LAST_SIGNAL] {
            let command = start(&["sleep", "20"], path).unwrap();
            signal(command, number);
            assert_eq!(wait(command), 128 + number);
        }
    }

    #[test]
    fn a_command_that_cannot_start_says_why() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("data"), "").unwrap();
        std::os::unix::fs::symlink("/bin/sh", folder.path().join("sh")).unwrap();
        // Written by another process: a thread of ours that forked meanwhile would keep the file busy.
        let write = format!("echo '#!/missing' > '{}/script'", folder.path().display());
        assert_eq!(wait(start(&["sh", "-c", &write], folder.path().as_os_str()).unwrap()), 0);
        fs::set_permissions(folder.path().join("script"), fs::Permissions::from_mode(0o755)).unwrap();

        for (arguments, exit_code, reason) in [
            (&["missing"][..], 127, "\"missing\": not found in the guest's PATH"),
            (&["./missing"], 127, "not found in the guest"),
            (&[], 127, "not found"),
            (&["script"], 127, "interpreter"),
            (&["data"], 126, "Permission denied"),
            (&["/"], 126, "Permission denied"),
            (&["sh", "a\0b"], 126, "nul byte"),
        ] {
            let error = start(arguments, folder.path().as_os_str()).unwrap_err();
            assert!(error.exit_code == exit_code && error.to_string().contains(reason), "{error:?}");
        }
    }
}
