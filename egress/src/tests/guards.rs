use super::{connect, outcome, rules};
use crate::{Action, Denial, Kind, Rule};

const WIDE_OPEN: &str = "* ++0.0.0.0/0 ++::/0 ++a.test";

/// Each IPv6 spelling of an IPv4 address, but the mapped one.
fn disguises(address: &str) -> [String; 8] {
    let bits = address.parse::<std::net::Ipv4Addr>().unwrap().to_bits();
    let hex = |bits: u32| format!("{:x}:{:x}", bits >> 16, bits & 0xffff);
    [
        format!("::{address}"),
        format!("::ffff:0:{address}"),
        format!("64:ff9b::{address}"),
        format!("64:ff9b:1::{address}"),
        format!("2002:{}::1", hex(bits)),
        format!("2001:0:1:2:3:4:{}", hex(!bits)),
        format!("2001:db8::5efe:{address}"),
        format!("2001:db8::200:5efe:{address}"),
    ]
}

#[test]
fn nothing_opens_a_closed_address() {
    let closed = "127.0.0.1 127.255.0.9 0.0.0.0 0.1.2.3 224.0.0.251 239.1.1.1 255.255.255.255 [::] [::1] [ff02::1] \
                  [::ffff:127.0.0.1] [::ffff:0.0.0.0] [::ffff:224.0.0.1] [::8.8.8.8]";
    for address in closed.split_whitespace() {
        assert_eq!(
            outcome(connect(&rules(WIDE_OPEN), &format!("{address}:80"), "a.test")),
            "guard",
            "{address}"
        );
        assert!(Rule::from_word(Action::Allow, address).is_err(), "{address}");
    }
    for to in ["192.0.2.255:80", "192.0.2.99:80", "192.0.2.1:7700", "[2001:db8::1]:7700", "198.51.100.1:0"] {
        let exact = format!("{WIDE_OPEN} ++{}", to.rsplit_once(':').unwrap().0);
        assert_eq!(outcome(connect(&rules(&exact), to, "a.test")), "guard", "{to}");
    }
    assert_eq!(outcome(connect(&rules("*"), "198.51.100.1:7700", "")), "ok");
}

#[test]
fn link_local_metadata_and_host_addresses_need_their_own_rule() {
    let guarded = "169.254.169.254 169.254.170.2 [::ffff:169.254.169.254] [fe80::1] [febf::1] [fd00:ec2::254] \
                   100.100.100.200 168.63.129.16 192.0.2.1 [::ffff:192.0.2.1] [2001:db8::1]";
    for address in guarded.split_whitespace() {
        let to = format!("{address}:80");
        let decide = |words: &str| outcome(connect(&rules(words), &to, "a.test"));
        for words in ["", "*", "+a.test", WIDE_OPEN, &format!("* +{address}:81")] {
            assert_eq!(decide(words), "guard", "{address} under {words}");
        }
        for words in [format!("+{address}"), format!("++{to}"), format!("{WIDE_OPEN} +{address}")] {
            assert_eq!(decide(&words), "ok", "{address} under {words}");
        }
        assert!(decide(&format!("++a.test -0.0.0.0/0 -::/0 +{address}")).starts_with("deny "), "{address}");

        let reason = connect(&rules("+a.test"), &to, "a.test").unwrap_err();
        let flag = Denial::new(Kind::Tcp, Some("a.test".into()), to.parse().ok(), reason).flag().unwrap();
        assert_eq!(decide(&flag.replace("--allow ", "+").replace('\'', "")), "ok", "{flag}");
    }
}

#[test]
fn other_spellings_of_a_guarded_address_stay_closed() {
    for address in ["127.0.0.1", "0.0.0.0", "169.254.169.254", "100.100.100.200", "192.0.2.1", "192.0.2.255"]
    {
        for disguise in disguises(address) {
            let decision = connect(&rules(WIDE_OPEN), &format!("[{disguise}]:80"), "a.test");
            assert_eq!(outcome(decision), "guard", "{disguise}");
        }
    }
}

#[test]
fn other_spellings_of_a_denied_address_stay_closed() {
    for disguise in disguises("198.51.100.7").into_iter().skip(1).chain(["::ffff:198.51.100.7".into()]) {
        let decide = |words: &str| outcome(connect(&rules(words), &format!("[{disguise}]:80"), "a.test"));
        for words in ["* -198.51.100.0/24", "+a.test -198.51.100.0/24", "+::/0 -198.51.100.0/24"] {
            assert_eq!(decide(words), "deny 198.51.100.0/24", "{disguise} under {words}");
        }
        // As behind DNS64.
        assert_eq!(decide("+a.test"), "ok", "{disguise}");
    }
    assert_eq!(outcome(connect(&rules("+198.51.100.7"), "[2002:c633:6407::1]:80", "")), "default");
}
