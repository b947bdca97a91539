//! Compiles the C shims and links the C peers.

fn main() {
    println!("cargo::rerun-if-changed=shims");
    println!("cargo::rerun-if-changed=../capi/include");
    let dpdk = pkg_config::Config::new()
        .cargo_metadata(false)
        .probe("libdpdk")
        .expect("DPDK is not installed: run scripts/bench, or install libdpdk-dev");

    let mut shims = cc::Build::new();
    let names =
        ["dpdk", "dpdk_adapter", "dpdk_ring", "eal", "libev", "shmtimer", "shmtimer_served"];
    shims.files(names.map(|name| format!("shims/{name}.c")));
    shims.includes(&dpdk.include_paths).include("../capi/include");
    shims.flag("-include").flag("rte_config.h").flag_if_supported("-march=corei7");
    shims.warnings_into_errors(true).compile("shims");

    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search={}", path.display());
    }
    // Shared libraries, so that LD_PRELOAD can put the drop-in in front of librte_timer.
    for library in ["rte_timer", "rte_ring", "rte_eventdev", "rte_bus_vdev", "rte_eal", "ev"] {
        println!("cargo::rustc-link-lib=dylib={library}");
    }
}
