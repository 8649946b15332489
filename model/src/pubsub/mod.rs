//! The one-way publish/subscribe pattern: six stations from app to app.
//!
//! Agents play a [`Publisher`] before the real send and a [`Subscriber`] after the real receive, so
//! only the broker between them differs from the model.

mod devices;
mod network;

pub use devices::{Emission, Publisher, Subscriber, Uplink};
pub use network::{Delivery, Observer, Passage, simulate};
