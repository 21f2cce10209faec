//! A dictionary in Wireshark's XML syntax.
#![no_main]

use radiam::dictionary::DiameterDictionary;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // These would read files of the fuzzer's choice.
    if text.contains("SYSTEM") || text.contains("PUBLIC") {
        return;
    }
    let mut dictionary = DiameterDictionary::default();
    if let Err(error) = dictionary.read("f", text) {
        assert!(error.line.is_some_and(|line| line > 0), "{error}");
        return;
    }
    for name in dictionary.names() {
        let head = dictionary.by_name(name).unwrap().head;
        assert!(dictionary.by_code(head.vendor, head.code).is_some());
    }
});
