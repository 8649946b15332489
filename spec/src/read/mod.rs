//! Reads YAML or JSON into typed values, collecting every problem with its line and field.

mod edit;
mod problem;
mod shape;
mod text;
mod yaml;

pub use problem::{Problem, Problems, did_you_mean};
pub use text::{MAX_FILE_BYTES, decode_text};
pub use yaml::{Document, parse_documents};
