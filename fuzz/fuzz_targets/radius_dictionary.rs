//! A dictionary in FreeRADIUS's syntax.
#![no_main]

use radiam::dictionary::RadiusDictionary;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // It would read files of the fuzzer's choice.
    if text.to_ascii_uppercase().contains("INCLUDE") {
        return;
    }
    let mut dictionary = RadiusDictionary::default();
    if let Err(error) = dictionary.read("f", text) {
        assert!((1..=text.lines().count()).contains(&error.line.unwrap()), "{error}");
        return;
    }
    assert!(dictionary.attributes().all(|known| dictionary.by_name(&known.name).is_some()));
});
