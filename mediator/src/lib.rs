//! Synthesizes and runs Ebbtide's protocol bridges.
