fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=agent.proto");
    let descriptors = protox::compile(["agent.proto"], ["."])?;
    let configured = tonic_prost_build::configure().skip_debug([".ebbtide.v1.PrepareRequest"]);
    Ok(configured.compile_fds(descriptors)?)
}
