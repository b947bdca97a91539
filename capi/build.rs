//! Linker options for `libshmtimer.so`.

fn main() {
    // The interface only ever grows, so the name needs no version.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libshmtimer.so");
    // An embedded primary's threads would outlive a `dlclose`.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
