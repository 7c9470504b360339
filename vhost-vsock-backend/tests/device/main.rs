//! The device against a frontend and a driver that can do whatever vhost-user and virtio allow, and some of what
//! they forbid.

mod driver;
mod faults;
mod frontend;
mod layouts;
mod lifecycle;
mod machine;
mod signals;
mod stalls;
