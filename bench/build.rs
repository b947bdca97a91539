//! Compiles the C shims and links the two C peers.

fn main() {
    println!("cargo::rerun-if-changed=shims");
    let dpdk = pkg_config::Config::new()
        .cargo_metadata(false)
        .probe("libdpdk")
        .expect("DPDK is not installed: run scripts/bench, or install libdpdk-dev");

    let mut shims = cc::Build::new();
    shims.files(["shims/dpdk.c", "shims/libev.c"]).includes(&dpdk.include_paths);
    shims.flag("-include").flag("rte_config.h").flag_if_supported("-march=corei7");
    shims.warnings_into_errors(true).compile("shims");

    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search={}", path.display());
    }
    // Shared libraries, so that LD_PRELOAD can put the drop-in in front of librte_timer.
    for library in ["rte_timer", "rte_eal", "ev"] {
        println!("cargo::rustc-link-lib=dylib={library}");
    }
}
