//! A refusal as a page for a browser.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA256, digest};

use crate::refusal::Refusal;

const STYLE: &str = ":root{color-scheme:light dark}\
body{font:1rem/1.5 system-ui,sans-serif;max-width:38rem;margin:15vh auto;padding:0 1rem;overflow-wrap:anywhere}\
h1{font-size:1.5rem}small{opacity:.7}";

/// Asks for the page's head until the answer is no longer this error. The app's first GET is then the visitor's own.
const SCRIPT: &str = "(async()=>{for(;;){await new Promise(go=>setTimeout(go,1000));try{\
const answer=await fetch(location.href,{method:'HEAD',cache:'no-store',redirect:'manual'});\
if(!answer.headers.has('ringway-error')||answer.status<502)return location.reload()}catch{}}})()";

/// Lets the page run its own script, and load nothing.
pub(crate) static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [script, style] = [SCRIPT, STYLE].map(|text| STANDARD.encode(digest(&SHA256, text.as_bytes())));
    format!(
        "default-src 'none'; connect-src 'self'; script-src 'sha256-{script}'; style-src 'sha256-{style}'"
    )
});

pub(crate) fn render(refusal: &Refusal, reloads: bool) -> String {
    let Refusal { status, code, .. } = refusal;
    let [title, cause, remediation] = [refusal.message, &refusal.cause, &refusal.remediation].map(sentence);
    let (reload, promise) = match reloads {
        true => (
            format!(
                "<script>{SCRIPT}</script><noscript><meta http-equiv=\"refresh\" content=\"2\"></noscript>"
            ),
            "<p>This page reloads itself when the app is up.</p>",
        ),
        false => (String::new(), ""),
    };
    format!(
        "<!doctype html><html lang=\"en\"><head><meta charset=\"utf-8\">\
         <meta name=\"viewport\" content=\"width=device-width\"><title>{title}</title>\
         <style>{STYLE}</style>{reload}</head>\n<body><h1>{title}</h1><p>{cause}.</p><p>{remediation}</p>{promise}\
         <p><small>Ringway · {status} {code}</small></p></body></html>\n"
    )
}

/// With a capital, and safe between tags.
fn sentence(text: &str) -> String {
    let mut html = String::new();
    for (index, character) in text.chars().enumerate() {
        match character {
            '&' => html += "&amp;",
            '<' => html += "&lt;",
            '>' => html += "&gt;",
            '"' => html += "&quot;",
            '\'' => html += "&#39;",
            '`' => {}
            _ if character.is_control() => html.push(char::REPLACEMENT_CHARACTER),
            _ if index == 0 => html.push(character.to_ascii_uppercase()),
            _ => html.push(character),
        }
    }
    html
}
