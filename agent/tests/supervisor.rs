//! The `ringway-agent` program when it is not PID 1, and has no proxy to talk to.

use std::process::Command;

/// Runs a shell script that may call `agent`. It has a PID namespace of its own, so that no mistake in the
/// agent can signal anything else, and is killed if it takes too long.
#[track_caller]
fn output_of(script: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "agent() {{ exec \"$0\" --transport vhost-user:nobody \"$@\"; }}
         wait_until() {{ until \"$@\"; do sleep 0.01; done; }}
         {script}"
    );
    let mut command = Command::new("timeout");
    command.args(["-sKILL", "30", "unshare", "-Urnpf", "--mount-proc", "--kill-child", "sh", "-c", &script]);
    let output = command.arg(env!("CARGO_BIN_EXE_ringway-agent")).current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn it_outlives_the_command_kills_nothing_and_ends_with_its_status() {
    let script = "
sleep 60 & bystander=$!
agent -- sh -c 'sleep 60 & echo $! > leftover; echo $$ > command; exit 5' & agent=$!
wait_until [ -s command ]; wait_until [ ! -e /proc/$(cat command) ]
kill -TERM $agent; wait $agent; echo $?
for process in $bystander $(cat leftover); do cut -d ' ' -f 3 /proc/$process/stat | tr RD S; done";
    assert_eq!(output_of(script), "5\nS\nS\n");
}

#[test]
fn its_own_signals_go_to_the_command() {
    let script = "
agent -- sh -c 'trap \"echo reloaded; exit\" HUP; echo $$ > command; while true; do sleep 0.01; done' & agent=$!
wait_until [ -s command ]; kill -HUP $agent; wait_until [ ! -e /proc/$(cat command) ]
kill -TERM $agent; wait $agent; echo $?";
    assert_eq!(output_of(script), "reloaded\n0\n");
}

#[test]
fn without_a_command_it_runs_until_it_is_stopped() {
    let script = "
agent & agent=$!
has_started() { grep -qs ringway-ports /proc/$agent/task/*/comm; }
wait_until has_started; kill -USR1 $agent; kill -TERM $agent; wait $agent; echo $?";
    assert_eq!(output_of(script), "0\n");
}

#[test]
fn a_reader_sees_the_end_of_the_commands_output() {
    let script = "mkfifo pipe; agent -- sh -c 'echo all; exec sleep 60 >&-' > pipe & cat pipe";
    assert_eq!(output_of(script), "all\n");
}

#[test]
fn one_signal_stops_both_the_command_and_the_agent() {
    let script = "
agent -- sh -c 'echo > started; exec sleep 60' & wait_until [ -e started ]
kill -TERM $!; wait $!; echo $?";
    assert_eq!(output_of(script), "143\n");
}
