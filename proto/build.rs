//! Generates the API's Rust code. `protox` is a protobuf compiler in Rust, so no `protoc` is needed.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

/// The messages that `peerlot audit` saves as JSON and reads back.
const SAVED_MESSAGES: [&str; 10] = [
    "AuditAge",
    "AuditEvidence",
    "AuditFindings",
    "AuditId",
    "AuditMember",
    "AuditRelay",
    "AuditShare",
    "AuditSighting",
    "AuditSuspect",
    "AuditTally",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=peerlot");

    // The services import every other file of the package.
    let mut compiler = protox::Compiler::new(["."])?;
    compiler
        .include_imports(true)
        .include_source_info(true)
        .open_file("peerlot/v1/peer_service.proto")?
        .open_file("peerlot/v1/issuer_service.proto")?
        .open_file("peerlot/v1/registry_service.proto")?
        .open_file("peerlot/v1/watch_service.proto")?;

    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(
        out.join("descriptors.bin"),
        compiler.encode_file_descriptor_set(),
    )?;
    let mut builder = tonic_prost_build::configure();
    for message in SAVED_MESSAGES {
        let derive = "#[derive(serde::Serialize, serde::Deserialize)] #[serde(default)]";
        builder = builder.message_attribute(format!(".peerlot.v1.{message}"), derive);
    }
    builder
        .btree_map(".")
        .build_transport(false)
        .compile_fds(compiler.file_descriptor_set())?;

    // Only for tests/wire.rs, which holds the daemon's own encoders to these files.
    let wire = ["gossip", "identity"].map(|name| format!("peerlot/wire/v1/{name}.proto"));
    tonic_prost_build::configure().compile_fds(protox::compile(wire, ["."])?)?;

    // The same for tests/enrolment.rs. It is of the same package, and so needs a folder of its own.
    let enrolment = protox::compile(["peerlot/wire/v1/enrolment.proto"], ["."])?;
    fs::create_dir_all(out.join("enrolment"))?;
    tonic_prost_build::configure()
        .out_dir(out.join("enrolment"))
        .compile_fds(enrolment)?;
    Ok(())
}
