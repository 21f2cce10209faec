mod codec;
mod peer;
pub mod wire;
