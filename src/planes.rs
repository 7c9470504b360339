//! Starts the data plane's threads and the control plane's runtime.

use std::num::NonZeroUsize;

use ringway_proxy::{Config, Proxy};
use tokio_uring::Runtime;

use crate::error::{Code, Result};

/// The proxy goes first, since its error explains why io_uring is forbidden.
pub fn start(cores: Option<NonZeroUsize>) -> Result<(Proxy, Runtime)> {
    let proxy = Proxy::start(Config { cores })
        .map_err(|error| Code::Internal.because(error.cause(), error.remedy()))?;
    let runtime = Runtime::new(&tokio_uring::builder()).map_err(|error| {
        Code::Internal.because(
            format!("cannot start the control plane's io_uring: {error}"),
            "Raise the limits on locked memory and open files (`ulimit -l`, `ulimit -Hn`).",
        )
    })?;
    Ok((proxy, runtime))
}
