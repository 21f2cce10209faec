//! One file on top of another.

use super::file::{HEAD, error};
use super::wire::{group, mandatory, number};
use super::*;
use crate::input::FileError;

const BASE: &str = "unmapped: drop
values: {kind: {value: END_USER_NAI}}
avps:
  - {avp: Class, value: one}
  - {avp: User-Name, from: User-Name}
  - {avp: Class, value: two, name: second}
  - avp: Subscription-Id
    group: [{avp: Subscription-Id-Type, from: kind}, {avp: Subscription-Id-Data, value: x}]
";

/// Of the first file, with the others next to it.
fn compiled(files: &[(&str, &str)]) -> Result<Plan, FileError> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("sub")).unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    crate::mapping::load(folder.path().join(files[0].0).to_str().unwrap(), Dictionaries::builtin())
}

fn extended(changes: &str) -> Result<Vec<Avp>, FileError> {
    let child = format!("extends: sub/middle.yaml\n{changes}");
    let base = [HEAD, BASE].concat();
    let plan = compiled(&[
        ("m.yaml", &child),
        ("sub/middle.yaml", "extends: base.yaml"),
        ("sub/base.yaml", &base),
    ])?;
    let case = stop(&[bytes(1, "ann@a.net")]);
    Ok(case.through(&mut Translator::new(Arc::new(plan))).unwrap().0.avps.split_off(7))
}

#[test]
fn rows_are_replaced_added_and_removed() {
    let class = |text| mandatory(25, text);
    let id = |kind, data| group(443, &[number(450, kind), mandatory(444, data)]);
    let ann = || mandatory(1, "ann@a.net");
    for (changes, expected) in [
        ("", vec![class("one"), ann(), class("two"), id(3, "x")]),
        ("avps: [{avp: class, value: a}]", vec![class("a"), ann(), id(3, "x")]),
        (
            "avps: [{avp: Class, name: second, value: a}, {avp: Class, name: new, value: b}]",
            vec![class("one"), ann(), class("a"), id(3, "x"), class("b")],
        ),
        ("remove: [second, Subscription-Id]", vec![class("one"), ann()]),
        (
            "remove: [Class, Subscription-Id/Subscription-Id-Type]\ndrop: User-Name",
            vec![group(443, &[mandatory(444, "x")])],
        ),
        (
            "remove: Class\nvalues: {kind: {value: 4}, User-Name: {from: User-Name, match: '^a+'}}\n\
             avps: [{avp: Subscription-Id-Data, in: Subscription-Id, value: y}]",
            vec![mandatory(1, "a"), id(4, "y")],
        ),
    ] {
        assert_eq!(extended(changes).unwrap(), expected, "{changes}");
    }
}

#[test]
fn a_path_must_lead_to_one_group() {
    for (changes, message) in [
        ("remove: User-Nme", "there is no row `User-Nme` here; did you mean `User-Name`?"),
        ("remove: Class/Class", "`Class` has several rows; use the `name` of one"),
        ("avps: [{avp: Class, in: User-Name, value: a}]", "`User-Name` is not a group"),
    ] {
        let error = extended(changes).unwrap_err();
        assert!(error.line == Some(2) && error.message.ends_with(message), "{error}");
    }
}

#[test]
fn chains_are_bounded() {
    let cycle = compiled(&[("a", "extends: sub/b"), ("sub/b", "extends: ../a")]).err().unwrap();
    assert!(cycle.file.ends_with("sub/b") && cycle.message.ends_with("would extend itself"));

    let texts = Vec::from_iter((0..9).map(|n| (n.to_string(), format!("extends: {}", n + 1))));
    let files = Vec::from_iter(texts.iter().map(|(name, text)| (&name[..], &text[..])));
    assert!(compiled(&files).err().unwrap().message.contains("at most 8 files"));
    assert!(error("extends: builtin:nasrek").ends_with("did you mean `nasreq`?"));
}

#[test]
fn a_row_can_take_what_the_extended_file_drops() {
    let text = "extends: builtin:default\navps: [{avp: Filter-Id, from: Proxy-State}]";
    let (acr, _) = stop(&[bytes(33, "p")]).through(&mut Translator::new(plan(text))).unwrap();
    assert!(acr.avps.contains(&mandatory(11, "p")));
}
