//! TLS, HTTP/2, WebSockets on it, and gRPC, through a proxy with two cores and an agent's engine. Each test plays
//! both the client and the app.

mod app;
mod certificate;
mod client;
mod drain;
mod flow;
mod grpc;
mod limits;
mod rig;
mod tls;
mod translation;
mod websocket;
