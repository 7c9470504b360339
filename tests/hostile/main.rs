//! A guest and its frontend do their worst to the real daemon, beside a neighbour on the same core.

mod agent;
#[allow(dead_code)]
#[path = "../../vhost-vsock-backend/tests/device/driver.rs"]
mod driver;
mod figures;
mod floods;
#[path = "../../vhost-vsock-backend/tests/device/frontend.rs"]
mod frontend;
mod machine;
mod queues;
mod requests;
mod scene;
#[path = "../support/mod.rs"]
mod support;
