//! The names of the settings, as the command line declares them, and the one that a misspelling stands for.

use clap::{Args, Command, CommandFactory};

use super::Choices;
use crate::cli::Cli;

/// The least Jaro similarity that is taken for a slip. `clap` has the same for flags.
const ALIKE: f64 = 0.7;

/// The keys of the configuration file.
pub(super) fn keys() -> Vec<String> {
    let flags = Choices::augment_args(Command::new("serve"));
    flags.get_arguments().filter_map(|flag| flag.get_long().map(String::from)).collect()
}

/// The variables that stand for a flag of any command.
pub(super) fn variables() -> Vec<String> {
    let cli = Cli::command();
    let flags = cli.get_subcommands().flat_map(Command::get_arguments);
    flags.filter_map(|flag| flag.get_env()?.to_str().map(String::from)).collect()
}

/// The end of a sentence about an unknown name. It is empty if none of `known` is like it.
pub(super) fn hint(unknown: &str, known: Vec<String>) -> String {
    let stem = |name: &str| name.to_ascii_lowercase().trim_start_matches("ringway_").to_owned();
    let scored = known.iter().map(|name| (strsim::jaro(&stem(unknown), &stem(name)), name));
    let nearest = scored.filter(|(score, _)| *score > ALIKE).max_by(|one, other| one.0.total_cmp(&other.0));
    nearest.map_or(String::new(), |(_, name)| format!("; did you mean `{name}`?"))
}
