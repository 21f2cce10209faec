//! Rf's containers add up to what the NAS counted, whatever happens on the way.

use crate::harness::*;

const RF: Option<&str> = Some("extends: builtin:3gpp-rf-ps");
const GIGAWORD: u64 = 1 << 32;

/// Uplink, downlink and seconds of the ACR's Service-Data-Container.
fn container(acr: &Message) -> [u64; 3] {
    let find = |avps: &[Avp], code| avps.iter().find(|avp| avp.code == code).unwrap().data.clone();
    let path = [873, 874, 2040];
    let members =
        path.iter().fold(acr.avps.clone(), |avps, &code| Avp::read_all(&find(&avps, code)));
    [363, 364, 2045]
        .map(|code| find(&members, code).iter().fold(0, |n, &byte| n << 8 | u64::from(byte)))
}

/// Of all that the server has got, counted once for each identity.
fn billed(rig: &Rig) -> [u64; 3] {
    let acrs = rig.server.records();
    let with_usage = acrs.iter().filter(|acr| acr.record_type() != record_type::START);
    with_usage.map(container).fold([0; 3], |sum, one| std::array::from_fn(|at| sum[at] + one[at]))
}

fn counted(record: Record, input: u64, output: u64) -> Record {
    (record.octets(input as u32, output as u32))
        .with(attr::INPUT_GIGAWORDS, (input >> 32) as u32)
        .with(attr::OUTPUT_GIGAWORDS, (output >> 32) as u32)
}

#[test]
fn through_duplicates_kills_late_records_and_gigawords() {
    let mut rig = Rig::with(Setup { mapping: RF, client: "reply: stored", ..Setup::default() });
    let began = now() - 1000;
    let interim =
        |secs, input, output| counted(Record::interim("a", secs).at(began + secs), input, output);
    rig.forward(&Record::start("a").at(began));
    assert_eq!(container(&rig.forward(&interim(60, 100, 1000))), [100, 1000, 60]);
    rig.nas.account(&interim(60, 100, 1000).delayed(5));

    // This one is in flight at the kill, and is sent again.
    rig.server.on_acr(|_| Reaction::Ignore);
    assert_eq!(
        container(&rig.forward(&interim(120, GIGAWORD + 5, 3000))),
        [GIGAWORD - 95, 2000, 60]
    );
    rig.server.heal();
    rig.crash();
    rig.nas.account(&interim(120, GIGAWORD + 5, 3000).delayed(9));

    assert_eq!(container(&rig.forward(&interim(240, GIGAWORD + 25, 5000))), [20, 2000, 120]);
    assert_eq!(container(&rig.forward(&interim(180, GIGAWORD + 15, 4000))), [0; 3]);
    rig.gateway.terminate();
    rig.start_again();

    // These wait in the spool through another kill.
    rig.server.stop();
    rig.nas.account(&interim(300, 2 * GIGAWORD, 6000));
    rig.crash();
    rig.nas.account(&interim(400, 3 * GIGAWORD + 1, 9000).with(attr::STATUS_TYPE, 2));
    rig.nas.account(&interim(360, 3 * GIGAWORD, 8000));
    rig.server.start();
    (0..3).for_each(|_| drop(rig.next_acr()));
    rig.assert_nothing_more();
    assert_one_session(&rig.server.records());
    assert_eq!(billed(&rig), [3 * GIGAWORD + 1, 9000, 400]);
}

#[test]
fn through_counter_resets() {
    let mut rig = Rig::with(Setup { mapping: RF, ..Setup::default() });
    let began = now() - 1000;
    rig.forward(&Record::start("a").at(began));
    rig.forward(&counted(Record::interim("a", 60).at(began + 60), GIGAWORD + 7, 5000));
    // The input counter starts again; later all do, with the session's time.
    rig.forward(&counted(Record::interim("a", 120).at(began + 120), 40, 6000));
    rig.crash();
    rig.forward(&counted(Record::interim("a", 180).at(began + 180), 100, 7000));
    rig.forward(&counted(Record::interim("a", 20).at(began + 240), 10, 500));
    rig.crash();
    rig.forward(&counted(Record::interim("a", 80).at(began + 300), 20, 600));
    rig.forward(&counted(Record::stop("a", 100).at(began + 320), 30, 800));
    rig.assert_nothing_more();
    assert_one_session(&rig.server.records());
    assert_eq!(billed(&rig), [GIGAWORD + 7 + 100 + 30, 7000 + 800, 180 + 100]);
}

#[test]
fn a_late_record_is_not_taken_for_a_reset_nor_a_reset_for_a_late_record() {
    let mut rig = Rig::with(Setup { mapping: RF, ..Setup::default() });
    let began = now() - 3000;
    let interim = |at, secs, input| Record::interim("a", secs).at(began + at).octets(input, 0);
    rig.forward(&Record::start("a").at(began));
    for (index, (record, expected)) in [
        (interim(1200, 1200, 5000), [5000, 0, 1200]),
        // A proxy has stamped this one on its arrival.
        (interim(1203, 600, 1000), [0; 3]),
        (interim(1320, 20, 100).delayed(1), [100, 0, 20]),
        // From before the reset, with its own time and with a proxy's.
        (interim(1260, 1260, 5500), [0; 3]),
        (interim(1325, 1290, 5600), [0; 3]),
        (interim(1440, 140, 300), [200, 0, 120]),
        (interim(1380, 80, 200), [0; 3]),
        (Record::stop("a", 200).at(began + 1500).octets(400, 0), [100, 0, 60]),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(container(&rig.forward(&record)), expected, "{index}");
        if index == 2 {
            rig.gateway.terminate();
            rig.start_again();
        }
    }
}

#[test]
fn an_inferred_wrap_is_not_billed_again_after_a_reset() {
    let mut rig = Rig::with(Setup { mapping: RF, client: "infer_wraps: true", ..Setup::default() });
    let began = now() - 1000;
    rig.forward(&Record::interim("a", 60).at(began + 60).octets(4_000_000_000, 0));
    rig.forward(&Record::interim("a", 120).at(began + 120).octets(2_000_000_000, 0));
    rig.forward(&Record::stop("a", 10).at(began + 180).octets(7, 0));
    assert_eq!(billed(&rig), [GIGAWORD + 2_000_000_007, 0, 130]);
}

#[test]
fn from_a_nas_that_swaps_its_counters_and_has_no_gigawords() {
    let client = "swap_counters: true, infer_wraps: true";
    let mut rig = Rig::with(Setup { mapping: RF, client, ..Setup::default() });
    rig.forward(&Record::interim("a", 60).octets(4_000_000_000, 1));
    rig.crash();
    rig.forward(&Record::interim("a", 120).octets(5, 2));
    rig.forward(&Record::stop("a", 130).octets(9, 3));
    assert_eq!(billed(&rig), [3, GIGAWORD + 9, 130]);
}
