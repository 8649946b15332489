//! From outcomes to a verdict, and from a result to what people and tools read.

pub mod findings;
mod html;
mod judge;
mod prediction;
mod store;
mod sweep;
mod tables;
mod terminal;

pub use html::html;
pub use judge::judge;
pub use store::{Destination, StoreError};
pub use sweep::Sweep;
pub use terminal::summary;
