//! What the gateway itself does for a browser: the page for a silent port, and keeping previews apart.

use serde_json::{Value, json};

use crate::chromium::Chromium;
use crate::gateway::{APP_PORT, Gateway, Scheme};
use crate::tools::are_installed;

/// Nothing listens there until the app is told to.
const LATE_PORT: u16 = 3000;

fn the_page_waits_for_the_app(scheme: Scheme, is_private: bool) {
    if !are_installed(&["chromium"]) {
        return;
    }
    let gateway = Gateway::start(scheme);
    let app = gateway.http_app(json!({ "id": "web", "secure_access": is_private }));
    let mut browser = Chromium::start(&gateway);
    let home = gateway.origin(&app, LATE_PORT) + "/";
    browser.open(&if is_private { gateway.link(&app, LATE_PORT) } else { home.clone() });
    browser.wait_until("document.readyState === 'complete'");

    assert_eq!(browser.evaluate("performance.getEntriesByType('navigation')[0].responseStatus"), 502);
    let text = browser.evaluate("document.body.innerText").as_str().unwrap().to_owned();
    let names = |port: u16| text.split(|it: char| !it.is_ascii_digit()).any(|it| it == port.to_string());
    assert!(names(LATE_PORT), "{text}");
    // A link is for one port, and tells nothing of the others.
    assert_eq!(names(APP_PORT), !is_private, "{text}");
    browser.save_screenshot(if is_private { "waiting-private.png" } else { "waiting.png" });

    gateway.ask(&app, &format!("/listen?port={LATE_PORT}"));
    browser.wait_for_heading("Port 3000");
    assert_eq!(browser.evaluate("location.href"), home);
}

#[test]
fn the_page_for_a_silent_port_lists_the_others_and_gives_way_to_the_app() {
    the_page_waits_for_the_app(Scheme::Http, false);
}

#[test]
fn the_page_for_a_silent_port_gives_way_behind_a_private_link_too() {
    the_page_waits_for_the_app(Scheme::Https, true);
}

/// Has the open page post to `origin` and open a WebSocket to it. Returns whether that opened.
fn post_and_upgrade(browser: &mut Chromium, origin: &str, path: &str) -> Value {
    let options = "{ method: 'POST', mode: 'no-cors', credentials: 'include', body: 'text' }";
    // What the page may learn of the answer does not matter here.
    browser.evaluate(&format!("fetch('{origin}{path}', {options}).then(() => 0, () => 0)"));
    browser.evaluate(&format!(
        "new Promise(settle => Object.assign(new WebSocket('{}{path}'), \
         {{ onopen: () => settle(true), onerror: () => settle(false) }}))",
        origin.replacen("http", "ws", 1)
    ))
}

fn previews_are_kept_apart(scheme: Scheme) {
    if !are_installed(&["chromium"]) {
        return;
    }
    let gateway = Gateway::start(scheme);
    let [first, second] = [(); 2].map(|()| gateway.http_app(json!({})));
    let target = gateway.origin(&first, APP_PORT);
    let mut browser = Chromium::start(&gateway);

    browser.open(&gateway.link(&first, APP_PORT));
    browser.wait_for_heading("Port 8000");
    assert_eq!(post_and_upgrade(&mut browser, &target, "/own"), true);

    browser.open(&gateway.link(&second, APP_PORT));
    browser.wait_for_heading("Port 8000");
    assert_eq!(post_and_upgrade(&mut browser, &target, "/foreign"), false);
    // The two are one site, so the browser sends the cookie. 401 would mean that it had not.
    let post = browser.wait_for_event("Network.requestWillBeSent", |it| {
        (it["request"]["url"] == format!("{target}/foreign")).then(|| it["requestId"].clone())
    });
    let status = browser.wait_for_event("Network.responseReceivedExtraInfo", |it| {
        (it["requestId"] == post).then(|| it["statusCode"].clone())
    });
    assert_eq!(status, 403);
    browser.wait_for_event("Network.webSocketFrameError", |it| {
        it["errorMessage"].as_str()?.ends_with("403").then_some(())
    });

    browser.evaluate(&format!(
        "document.body.innerHTML = '<form method=post action={target}/foreign></form>'; document.forms[0].submit()"
    ));
    browser.wait_until(&format!("location.origin === '{target}' && document.readyState === 'complete'"));
    assert_eq!(browser.evaluate("performance.getEntriesByType('navigation')[0].responseStatus"), 403);
    browser.save_screenshot("forbidden.png");

    // A plain link from one to the other still works.
    browser.open(&gateway.origin(&second, APP_PORT));
    browser.wait_for_heading("Port 8000");
    browser.evaluate(&format!("location.href = '{target}/visit'"));
    browser.wait_until("location.pathname === '/visit' && document.title === 'App'");

    let mut seen = gateway.seen_by(&first);
    seen.retain(|request| request != "GET /favicon.ico");
    assert_eq!(seen, ["GET /", "POST /own", "UPGRADE /own", "GET /visit"]);
}

/// In clear, a browser sends `Origin` but no `Sec-Fetch-Site`.
#[test]
fn one_preview_cannot_use_the_cookie_of_another_in_clear() {
    previews_are_kept_apart(Scheme::Http);
}

/// Here one HTTP/2 connection may carry both previews.
#[test]
fn one_preview_cannot_use_the_cookie_of_another_over_tls() {
    previews_are_kept_apart(Scheme::Https);
}
