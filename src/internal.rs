//! What this project's own tests and fuzz targets reach for. Any release may change it.

pub mod parsers;
pub mod store;

pub use crate::admin::SocketUsers;
pub use crate::app::App;
pub use crate::clock::Clock;
pub use crate::config::Source;

#[cfg(feature = "simulator")]
pub mod simulator {
    pub use crate::simulator::*;
}
