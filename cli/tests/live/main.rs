//! The binary, against real brokers and clients that we did not write.

mod accounting;
mod distributed;
mod faults;
mod reference;
mod support;
