//! Many mixed exchanges over a few connections. `WEB_TEST_SEED` chooses another run.

use crate::rig::*;

/// Two for each listener, of which one is narrow.
const CONNECTIONS: usize = 6;
const BATCHES: usize = 120;

/// One exchange. The client and the app each derive it from the seed in the target.
#[derive(Debug)]
struct Plan {
    seed: u64,
    method: &'static str,
    upload_bytes: usize,
    is_upload_chunked: bool,
    interim_answers: usize,
    status: u16,
    download_bytes: usize,
    is_download_chunked: bool,
    answers_before_reading: bool,
    app_closes: bool,
}

impl Plan {
    fn new(seed: u64) -> Self {
        let mut random = Random(seed);
        let mut size = || {
            let scale = random.pick(&[1, 10, 300, 5000, 70_000, 400_000]);
            random.below(scale)
        };
        let (upload_bytes, download_bytes) = (size(), size());
        let method = random.pick(&["GET", "HEAD", "POST", "PUT", "PATCH"]);
        let has_upload = method.starts_with('P');
        let answers_before_reading = random.one_in(5);
        Self {
            seed,
            method,
            upload_bytes: if has_upload { upload_bytes } else { 0 },
            is_upload_chunked: has_upload && random.one_in(2),
            interim_answers: random.pick(&[0, 0, 0, 1, 2]),
            status: random.pick(&[200, 200, 200, 404, 500, 204, 304]),
            download_bytes,
            is_download_chunked: random.one_in(2),
            answers_before_reading,
            // Both together would end the client's connection.
            app_closes: !answers_before_reading && random.one_in(8),
        }
    }

    fn has_download(&self) -> bool {
        self.method != "HEAD" && !matches!(self.status, 204 | 304)
    }

    /// A framing field, and the body in that framing.
    fn frame(&self, length: usize, is_chunked: bool) -> (String, Vec<u8>) {
        let body = noise(self.seed, length);
        if !is_chunked {
            return (format!("Content-Length: {length}"), body);
        }
        let chunks = Random(self.seed).cut(&body, 12).into_iter().map(chunk);
        let last = format!("0;end\r\nX-Seed: {}\r\n\r\n", self.seed).into_bytes();
        (CHUNKED.into(), Vec::from_iter(chunks.chain([last])).concat())
    }

    #[track_caller]
    fn check(&self, message: &Message, length: usize, is_chunked: bool) {
        assert!(message.body == noise(self.seed, length), "{} bytes came for {self:?}", message.body.len());
        assert_eq!(message.trailers, Vec::from_iter(is_chunked.then(|| format!("X-Seed: {}", self.seed))));
    }

    fn request(&self, route: &Route) -> Vec<u8> {
        let (framing, body) = self.frame(self.upload_bytes, self.is_upload_chunked);
        [route.head(self.method, &format!("/{}", self.seed), &[&framing]).into_bytes(), body].concat()
    }

    fn answer(&self) -> Vec<u8> {
        let (framing, body) = self.frame(self.download_bytes, self.is_download_chunked);
        let interim = "HTTP/1.1 103 Early Hints\r\n\r\n".repeat(self.interim_answers);
        let close = if self.app_closes { "Connection: close\r\n" } else { "" };
        let head = format!(
            "{interim}HTTP/1.1 {} X\r\nX-Seed: {}\r\n{close}{framing}\r\n\r\n",
            self.status, self.seed
        );
        [head.into_bytes(), if self.has_download() { body } else { Vec::new() }].concat()
    }

    fn read_answer(&self, client: &mut Wire) {
        for _ in 0..self.interim_answers {
            client.head().assert_status(103);
        }
        let head = client.head();
        assert_eq!(
            head.assert_status(self.status).value("x-seed"),
            Some(&*self.seed.to_string()),
            "{self:?}"
        );
        if self.has_download() {
            self.check(&client.body(head), self.download_bytes, self.is_download_chunked);
        }
    }
}

fn send_raggedly(wire: &mut Wire, bytes: &[u8], random: &mut Random) {
    for piece in random.cut(bytes, 6) {
        wire.send(piece);
        if random.one_in(4) {
            pause();
        }
    }
}

/// A wrong upload makes it panic before its answer's last byte, which fails the client.
fn serve(mut wire: Wire) {
    while let Ok(head) = wire.try_head() {
        let plan = Plan::new(head.target()[1..].parse().unwrap());
        let (answer, mut random) = (plan.answer(), Random(plan.seed));
        let early = if plan.answers_before_reading { random.below(answer.len().min(20_000)) } else { 0 };
        wire.send(&answer[..early]);
        plan.check(&wire.body(head), plan.upload_bytes, plan.is_upload_chunked);
        send_raggedly(&mut wire, &answer[early..], &mut random);
        if plan.app_closes {
            break;
        }
    }
}

fn converse(routes: &[Route], mut random: Random) {
    let mut client = routes[0].dial();
    let mut writer = client.writer();
    for _ in 0..BATCHES {
        let depth = random.pick(&[1, 1, 2, 8]);
        let plans = Vec::from_iter((0..depth).map(|_| Plan::new(random.next())));
        let requests =
            Vec::from_iter(plans.iter().map(|plan| plan.request(&routes[random.below(routes.len())])));
        std::thread::scope(|scope| {
            scope.spawn(|| send_raggedly(&mut writer, &requests.concat(), &mut random));
            plans.iter().for_each(|plan| plan.read_answer(&mut client));
        });
    }
    assert_eq!(client.finish().end(), End::Fin);
}

#[test]
fn mixed_exchanges_arrive_whole_and_in_order() {
    let seed =
        std::env::var("WEB_TEST_SEED").map_or(1, |seed| seed.parse().expect("WEB_TEST_SEED is a number"));
    let rig = Rig::with_flags(&["--cores", "2"]);
    let (sites, apps) =
        ([rig.site(json!({})), rig.site(json!({}))], [Server::threaded(serve), Server::threaded(serve)]);
    let routes = sites.iter().flat_map(|site| apps.iter().flat_map(|app| site.routes(app.port)));
    let (routes, mut random) = (Vec::from_iter(routes), Random(seed));
    let listeners = [rig.gateway, rig.daemon.api.address(), sites[0].route(Way::ProxyPort, 1).address];
    std::thread::scope(|scope| {
        for (index, address) in (0..CONNECTIONS).zip(listeners.into_iter().cycle()) {
            let routes = routes.iter().filter(|route| route.address == address);
            let routes =
                Vec::from_iter(routes.map(if index % 2 == 0 { Route::clone } else { Route::narrow }));
            let random = Random(random.next());
            scope.spawn(move || converse(&routes, random));
        }
    });
    rig.wait_until_idle();
}
