//! Two nginx, in HTTP mode or with the stream module.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::chain::{Chain, Hop, Hops, Mode};
use super::{Binaries, LaneKind, RAW, Traffic, WEB, programs};
use crate::web::HOST;

pub const HTTP: LaneKind =
    LaneKind::peer("nginx", WEB, needs, |binaries| Ok(start(binaries, Mode::Http, http)?));
pub const HTTP_PINNED: LaneKind =
    LaneKind::peer("nginx-pinned", WEB, needs, |binaries| Ok(start(binaries, Mode::Http, http)?.pinned()?));
/// Each connection allocates its two buffers, so the default size is best for many.
pub const STREAM: LaneKind =
    LaneKind::peer("nginx-stream", RAW, needs_stream, |binaries| Ok(start_stream(binaries, "16k")?));
pub const STREAM_PINNED: LaneKind = LaneKind::peer("nginx-stream-pinned", RAW, needs_stream, |binaries| {
    Ok(start_stream(binaries, "16k")?.pinned()?)
});
/// It cannot splice, so bulk gains only from fewer system calls.
pub const STREAM_LARGE: LaneKind =
    LaneKind::peer("nginx-stream-large", &[Traffic::Stream], needs_stream, |binaries| {
        Ok(start_stream(binaries, "256k")?)
    });

/// One process with no master. A turn of its loop can serve 1,000 connections, and accept all that wait.
const MAIN: &str = "daemon off;
    master_process off;
    pid pid;
    events { worker_connections 4096; epoll_events 1024; multi_accept on; }";

fn needs() -> Result<()> {
    programs::need("nginx")
}

fn needs_stream() -> Result<()> {
    stream_module().map(drop)
}

fn stream_module() -> Result<PathBuf> {
    let module = programs::find("nginx")?.with_file_name("../lib/nginx/modules/ngx_stream_module.so");
    ensure!(module.exists(), "nginx's stream module is missing (scripts/perf fetches it)");
    Ok(module)
}

fn ends(hop: &Hop) -> [String; 2] {
    [hop.listen, hop.target].map(|end| end.spell(|path| format!("'unix:{path}'")))
}

fn start_stream(binaries: &Binaries, buffer_size: &str) -> Result<Box<Chain>> {
    let module = stream_module()?;
    start(binaries, Mode::Tcp, |hop| {
        let [listen, target] = ends(hop);
        // Unlike TCP's, a Unix socket's send buffer does not grow. Only the listening end's can be set.
        let send_buffer = if hop.is_first() { "" } else { "sndbuf=4m" };
        // By default the end of either direction ends both. No-delay is on, and there is no log.
        format!(
            "load_module '{}';
            {MAIN}
            stream {{
                upstream next {{ server {target} max_fails=0; }}
                server {{
                    listen {listen} backlog=4096 {send_buffer};
                    proxy_pass next;
                    proxy_buffer_size {buffer_size};
                    proxy_half_close on;
                }}
            }}\n",
            module.display()
        )
    })
}

fn http(hop: &Hop) -> String {
    let [listen, target] = ends(hop);
    let fields = if hop.is_first() {
        "proxy_set_header X-Forwarded-For $remote_addr;
        proxy_set_header X-Forwarded-Host $http_host;
        proxy_set_header X-Forwarded-Proto $scheme;"
    } else {
        ""
    };
    let tls = hop.tls.map_or_else(String::new, |(address, certificate)| {
        format!(
            "listen {address} ssl http2 backlog=4096;
            ssl_protocols TLSv1.3;
            ssl_certificate '{0}';
            ssl_certificate_key '{0}';",
            certificate.combined.display()
        )
    });
    // Its own defaults are folders that only root may make.
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path temp;"))
        .concat();
    // By default it closes a connection after 1,000 requests.
    format!(
        "{MAIN}
        http {{
            {folders}
            access_log off;
            server_tokens off;
            keepalive_requests 1000000000;
            keepalive_timeout 1h;
            upstream next {{
                server {target} max_fails=0;
                keepalive 1024;
                keepalive_requests 1000000000;
                keepalive_timeout 1h;
            }}
            server {{ listen {listen} default_server backlog=4096; return 404; }}
            server {{
                listen {listen};
                {tls}
                server_name {HOST};
                location / {{
                    proxy_pass http://next;
                    proxy_http_version 1.1;
                    proxy_buffering off;
                    proxy_redirect off;
                    proxy_set_header Connection '';
                    proxy_set_header Host $http_host;
                    {fields}
                }}
            }}
        }}\n"
    )
}

fn start(binaries: &Binaries, mode: Mode, configuration: impl Fn(&Hop) -> String) -> Result<Box<Chain>> {
    Chain::start(binaries, Hops::Two, mode, |hop| {
        hop.command("nginx", &["-e", "stderr", "-p", ".", "-c"], "nginx.conf", &configuration(hop))
    })
}
