use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::limits::{DENIAL_BURST, DENIAL_INTERVAL, FOLD_WINDOW, SEARCH_WINDOW};
use crate::throttle::Throttle;
use crate::{Denial, Kind, Reason, Source};

fn lookup(name: &str) -> Denial {
    Denial::new(Kind::Dns, Some(name.into()), None, Reason::new(Source::DefaultAction, "deny"))
}

fn connection(host: u16, port: u16) -> Denial {
    let to = SocketAddr::from(([10, 0, (host >> 8) as u8, host as u8], port));
    Denial::new(Kind::Tcp, None, Some(to), Reason::new(Source::DefaultAction, "deny"))
}

#[test]
fn repeats_are_counted_and_told_with_the_next_report() {
    let start = Instant::now();
    let mut throttle = Throttle::new(start);
    assert_eq!((0..1000).filter_map(|_| throttle.pass(lookup("a.test"), start)).count(), 1);
    assert_eq!(throttle.pass(lookup("b.test"), start), Some(lookup("b.test")));
    assert_eq!(throttle.pass(lookup("a.test"), start + FOLD_WINDOW).unwrap().suppressed, 999);
    throttle.start_over();
    assert_eq!(throttle.pass(lookup("a.test"), start + FOLD_WINDOW), Some(lookup("a.test")));
}

#[test]
fn a_scan_does_not_hide_other_denials() {
    let scans: [fn(u16) -> Denial; 3] =
        [|n| lookup(&format!("n{n}.noisy.test")), |n| connection(1, n), |n| connection(n, 22)];
    for scan in scans {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        for step in 0..20_000 {
            let now = start + Duration::from_millis(step.into());
            throttle.pass(scan(step), now);
            if step % 1000 == 999 {
                assert!(throttle.pass(lookup(&format!("quiet{step}.test")), now).is_some(), "at {step}");
            }
        }
    }
}

#[test]
fn the_rate_holds_and_every_denial_is_counted() {
    let start = Instant::now();
    let mut throttle = Throttle::new(start);
    let flood = (0..60_000).map(|step| (lookup(&format!("n{}.test", step / 3)), Duration::from_millis(step)));
    let mut reports = Vec::from_iter(flood.filter_map(|(denial, time)| throttle.pass(denial, start + time)));
    let most = DENIAL_BURST + (60_000 / DENIAL_INTERVAL.as_millis()) as u32;
    assert!((most - 2..=most).contains(&(reports.len() as u32)), "{}", reports.len());
    throttle.start_over();
    reports.extend(throttle.pass(lookup("last.test"), start + Duration::from_secs(61)));
    assert_eq!(reports.iter().map(|report| 1 + report.suppressed).sum::<u64>(), 60_001);
}

#[test]
fn the_work_of_a_search_list_is_folded() {
    let start = Instant::now();
    let mut throttle = Throttle::new(start);
    throttle.note_failed_name("missing.test", start);
    let names = ["a.test", "a.test.corp.example", "a.test.example", "a.tester", "missing.test.corp.example"];
    let reported = names.into_iter().filter_map(|name| throttle.pass(lookup(name), start)?.name);
    assert_eq!(Vec::from_iter(reported), ["a.test", "a.tester"]);
    assert!(throttle.pass(lookup("a.test.example"), start + SEARCH_WINDOW).is_some());
}
