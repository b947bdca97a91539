//! A packet is refused, or is the one encoding of what it decodes to.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(packet) = shmtimer::internal::decode(bytes) {
        assert_eq!(packet.encode(), bytes);
    }
});
