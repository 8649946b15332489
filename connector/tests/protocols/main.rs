//! Every protocol on real sockets, against implementations that are not ours.

mod amqp;
mod brokered;
mod coap;
mod direct;
mod http;
mod mqtt;
mod mqttsn;
mod redis;
mod setup;
mod support;
mod websocket;
