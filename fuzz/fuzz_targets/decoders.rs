//! Feeds every decoder, and the state machine behind it.
#![no_main]

use std::fs;
use std::path::Path;

use ebbtide_connector::fuzzing::{feed, samples};

/// Starts the corpus from sound conversations, since a handshake is hard to hit upon.
fn plant_samples() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/decoders");
    fs::create_dir_all(&corpus).expect("the corpus can be made");
    for (index, sample) in samples().iter().enumerate() {
        fs::write(corpus.join(format!("sample-{index}")), sample).expect("the corpus is writable");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_samples(), |input: &[u8]| {
    feed(input);
});
