//! curl and pip under `ringway run`, with no proxy settings.

use std::fs;
use std::process::Command;

use crate::support::{cannot_run, python, ringway};
use crate::world::World;

pub const CURL: &str = "curl --silent --show-error --cacert certificate.pem";

/// Its status, its output, and its errors with Ringway's own.
fn run(world: &World, flags: &[&str], script: &str) -> (i32, String, String) {
    let mut command = ringway();
    command.args(["run", "--runtime", "process"]).args(flags).args(["--", "sh", "-c", script]);
    let output = command.current_dir(world.path("work")).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), out, errors)
}

#[test]
fn curl_fetches_over_tls_and_the_flag_that_run_prints_lifts_a_denial() {
    let Some(world) = World::enter() else { return };
    let script =
        format!("{CURL} https://six.good.test/ && {CURL} --output large https://www.good.test/large");
    let (status, out, errors) = run(&world, &["--allow", "*.good.test:443"], &script);
    assert_eq!((status, out.as_str()), (0, "page of six.good.test\n"), "{errors}");
    assert!(!errors.contains("denied"), "{errors}");
    assert!(
        fs::read(world.path("work/large")).unwrap().into_iter().eq((0..8 << 20).map(|place| place as u8))
    );

    for (flags, options, failure) in [
        (&[][..], "https://shared.test/", 6),
        (&["--allow", "shared.test:80"], "https://shared.test/", 7),
        (&["--allow", "a.good.test"], "--connect-to ::a.good.test: https://shared.test/", 35),
        (&[], "--resolve shared.test:443:192.0.2.10 https://shared.test/", 7),
    ] {
        let script = format!("{CURL} {options}");
        let (status, _, errors) = run(&world, flags, &script);
        assert_eq!(status, failure, "{errors}");
        let advice = errors.lines().find_map(|line| line.split_once("allow it with ")).expect(&errors).1;
        let flags = Vec::from_iter(flags.iter().copied().chain(advice.split(' ')));
        assert_eq!(run(&world, &flags, &script).1, "page of shared.test\n", "{flags:?}");
    }
}

#[test]
fn pip_installs_from_an_index_and_its_file_host() {
    let Some(world) = World::enter() else { return };
    let python = python("")[0];
    if !Command::new(python).args(["-m", "pip", "--version"]).output().unwrap().status.success() {
        return cannot_run("it needs pip");
    }
    let script = format!(
        "PIP_CONFIG_FILE=/dev/null {python} -m pip install --quiet --no-cache-dir --disable-pip-version-check \
         --retries 0 --cert certificate.pem --index-url https://a.good.test/simple --target site demo \
         && {python} site/demo.py"
    );
    let (status, _, errors) = run(&world, &["--allow", "a.good.test:443"], &script);
    assert!(status != 0 && errors.contains("--allow www.good.test"), "{errors}");

    let list = world.path("domains");
    fs::write(&list, "a.good.test:443  # the index\nwww.good.test:443\n").unwrap();
    let (status, out, errors) = run(&world, &["--allowed-domains-file", list.to_str().unwrap()], &script);
    assert_eq!((status, out.as_str()), (0, "demo runs\n"), "{errors}");
}
