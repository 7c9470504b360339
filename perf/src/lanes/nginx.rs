//! Two nginx. The front routes by `Host` and sets the forwarding fields.

use anyhow::Result;

use super::pair::{Hop, Pair, Side};
use super::{Binaries, LaneKind, Traffic, programs, wait_for_proxy};
use crate::web::HOST;

pub const LANE: LaneKind =
    LaneKind::peer("nginx", &[Traffic::Http], needs, |binaries| Ok(Box::new(start(binaries)?)));
pub const PINNED: LaneKind = LaneKind::peer("nginx-pinned", &[Traffic::Http], needs, |binaries| {
    Ok(Box::new(start(binaries)?.pinned()?))
});

fn needs() -> Result<()> {
    programs::need("nginx")
}

fn configuration(hop: &Hop) -> String {
    let (listen, target) = hop.ends(format!("'unix:{}'", hop.link.display()));
    let fields = match hop.side {
        Side::Front => {
            "proxy_set_header X-Forwarded-For $remote_addr;
            proxy_set_header X-Forwarded-Host $http_host;
            proxy_set_header X-Forwarded-Proto $scheme;"
        }
        Side::Back => "",
    };
    // Its own defaults are folders that only root may make.
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path temp;"))
        .concat();
    // By default it closes a connection after 1,000 requests.
    format!(
        "daemon off;
        master_process off;
        pid pid;
        events {{ worker_connections 4096; epoll_events 1024; }}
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

fn start(binaries: &Binaries) -> Result<Pair> {
    let flags = ["-e", "stderr", "-p", ".", "-c"];
    Pair::start(binaries, |hop| hop.start("nginx", &flags, &configuration(hop)), wait_for_proxy)
}
