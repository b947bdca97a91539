//! A core list or mask is refused, or names lcores that survive being printed and parsed again.

#![no_main]

use shmtimer::CoreMap;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for parsed in [text.parse(), CoreMap::from_mask(text)] {
        match parsed {
            Ok(cores) => {
                let again: CoreMap = cores.lcores().to_string().parse().unwrap();
                assert_eq!(again.lcores(), cores.lcores());
                assert!(
                    cores.lcores().iter().all(|l| cores.cpus(l).is_some_and(|c| !c.is_empty()))
                );
            }
            Err(error) => assert!(!error.to_string().contains(char::is_control)),
        }
    }
});
