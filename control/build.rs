//! Records the compiler and the target, which `version -V` prints.

use std::env;
use std::process::Command;

fn main() {
    let compiler = env::var_os("RUSTC").unwrap_or("rustc".into());
    let output = Command::new(compiler)
        .arg("--version")
        .output()
        .expect("the compiler runs");
    println!(
        "cargo::rustc-env=BUILD_COMPILER={}",
        String::from_utf8_lossy(&output.stdout).trim()
    );
    println!(
        "cargo::rustc-env=BUILD_TARGET={}",
        env::var("TARGET").expect("cargo sets TARGET")
    );
    println!("cargo::rerun-if-changed=build.rs");
}
