use super::error::*;
use super::*;

/// Spells a map out as `lcore@cpus` words.
fn spell(map: &CoreMap) -> String {
    let cpus = |lcore| ranges(map.cpus(lcore).unwrap().iter().copied());
    Vec::from_iter(map.lcores().iter().map(|lcore| format!("{lcore}@{}", cpus(lcore)))).join(" ")
}

fn parse(text: &str) -> CoreMap {
    text.parse().unwrap()
}

fn refusal(text: &str) -> String {
    text.parse::<CoreMap>().expect_err(text).to_string()
}

#[test]
fn lists_mean_what_they_do_in_dpdk() {
    for (text, meaning) in [
        ("0-3,6", "0@0 1@1 2@2 3@3 6@6"),
        ("3-1", "1@1 2@2 3@3"),
        ("0@0,1@1,2@0,3@1", "0@0 1@1 2@0 3@1"),
        ("0-1,2@(5-7),(3-5)@(0,2),(0,6),7", "0@0,6 1@1 2@5-7 3@0,2 4@0,2 5@0,2 6@0,6 7@7"),
        ("0-1@2-3", "0@2-3 1@2-3"),
        (" 1 , ( 2 - 3 ) @ 4 ", "1@1 2@4 3@4"),
        ("127@1023", "127@1023"),
    ] {
        assert_eq!(spell(&parse(text)), meaning, "{text}");
    }
}

#[test]
fn malformed_lists_are_refused() {
    let dpdk =
        "error 1- 1, 1#2 -5 128 1-3-5 0-1,,2 (0-,2-4) (a,2) 3@((1,3) (4-7)=(1,3) [4-7]@(1,3)";
    let more = "() (1 1@ @1 1@2@3 +1 0-128 0@1024 99999999999999999999999 1é";
    for text in dpdk.split(' ').chain(more.split(' ')).chain(["", " ", "1 2"]) {
        refusal(text);
    }
}

#[test]
fn a_refusal_names_its_cause() {
    assert!(refusal("0-1,,2").contains("expected a number at column 5"));
    assert!(refusal("128").contains("0 to 127"));
    assert!(refusal("0@1024").contains("is 1023"));
    assert!(!refusal("\x1b[2J").contains('\x1b'));
    assert_eq!(spell(&parse(&"0".repeat(MAX_TEXT))), "0@0");
    assert!(refusal(&"0".repeat(MAX_TEXT + 1)).contains("limit is 4096"));
}

#[test]
fn masks_are_hexadecimal_and_up_to_128_bits() {
    for text in ["f", "0xf", "0XF", &format!("{:0>40}", "f")] {
        assert_eq!(CoreMap::from_mask(text).unwrap(), parse("0-3"));
    }
    assert_eq!(CoreMap::from_mask(&"f".repeat(32)).unwrap().lcores(), Lcores::ALL);
    for text in ["", "0", "0x0", "0x", "error", "+f", "-1", "0x0xf", &"f".repeat(33)] {
        CoreMap::from_mask(text).expect_err(text);
    }
}

#[test]
fn lcores_end_at_127() {
    assert_eq!("127".parse::<Lcore>().unwrap().id(), 127);
    assert_eq!(Lcore::try_from(127).ok(), Lcore::new(127));
    assert_eq!(Lcore::new(128), None);
    assert!(Lcore::try_from(256).is_err() && "128".parse::<Lcore>().is_err());
}

#[test]
fn a_set_is_ascending_and_displays_as_ranges() {
    let set: Lcores = [127, 6, 0, 2, 1, 3, 6].into_iter().filter_map(Lcore::new).collect();
    assert_eq!(set.to_string(), "0-3,6,127");
    assert_eq!((set.len(), set.first()), (6, Lcore::new(0)));
    assert!(set.contains(Lcore::new(127).unwrap()) && !set.contains(Lcore::new(4).unwrap()));
    assert_eq!(Lcores::ALL.to_string(), "0-127");
    assert_eq!(Lcores::EMPTY.first(), None);
}

#[test]
fn a_missing_cpu_is_reported_with_those_there_are() {
    let error = parse("2-4").check_cpus_among(&[2, 3, 8].into()).unwrap_err().to_string();
    assert!(["CPU 4", "2-3,8", "4@2"].iter().all(|part| error.contains(part)), "{error}");
}

#[test]
fn checking_from_a_pinned_thread_sees_every_cpu_and_leaves_it_pinned() {
    let lcore = Lcore::new(0).unwrap();
    let here = || affinity::cpus_of_this_thread().unwrap();
    let before = here();
    CoreMap::unpinned(lcore.into()).pin_this_thread(lcore).unwrap();
    assert_eq!(here(), before);

    let first = *before.first().unwrap();
    parse(&format!("0@{first}")).pin_this_thread(lcore).unwrap();
    parse(&format!("0@({})", ranges(before.into_iter()))).check_cpus().unwrap();
    let error = parse("0@1023").pin_this_thread(lcore).unwrap_err().to_string();
    assert!(error.contains("asks for CPU 1023"), "{error}");
    assert_eq!(here(), [first].into());
}
