//! Reads whole traces, in every spelling and with every flaw.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn minutes_with(text: impl AsRef<[u8]>, reading: Reading) -> Result<Vec<u64>, String> {
    let trace = Trace::read(text.as_ref(), reading).map_err(|error| error.to_string())?;
    Ok(trace.minutes.iter().map(|count| count.round() as u64).collect())
}

fn minutes(text: impl AsRef<[u8]>) -> Result<Vec<u64>, String> {
    minutes_with(text, Reading::default())
}

#[test]
fn every_spelling_of_a_trace_reads_the_same() {
    let clean = "minute,count\n0,6\n1,1200\n2,30\n";
    let utf16: Vec<u8> = "\u{feff}".encode_utf16().chain(clean.encode_utf16()).flat_map(u16::to_le_bytes).collect();
    assert_eq!(minutes(utf16), Ok(vec![6, 1200, 30]));
    assert_eq!(minutes(b"Z\xfcrich, 2026\rMINUTE\tCOUNT\r0\t6\r1\t1\xa0200\r2\t30"), Ok(vec![6, 1200, 30]));
    for text in [
        clean,
        "0,6\n1,\"1,200\"\n2,30",
        "\u{feff}sep=;\r\nLoad of 1 July;;\r\n\r\nMinute;Count;\r\n0;6;\r\n;;\r\n1;1.200;\r\n2;30;\r\n",
        "# made by hand\n 0   6\n 1  1200\n 2 30\n",
        "requests per minute|site|minute\n30|a|2\n1200|a|1\n6|a|0",
        ",time,count\n0,804556800,6.0\n1,804556860,1200.0\n2,804556920,30.0",
        "seconds;count\n0;3\n30;3,0\n60;600\n90;600\nseconds;count\n120;29,5\n150;0,5",
        "1995-07-01T23:59:00-04:00,6\n1995-07-02T04:00:00Z,1200\n1995-07-02 04:01:00 UTC,30",
        "01/07/1995 23:59,6\n02/07/1995,1200\n02/07/1995 00:01,30",
        "7/1/95 11:59 PM,6\n7/2/95 12:00 AM,1200\n7/2/95 12:01 AM,30",
        "Date;Time;Hits\n01.07.1995;23:59:00;6\n02.07.1995;00:00:00;1200\n02.07.1995;00:01:00;30",
        "01/Jul/1995:23:59:00 -0400,6\n02/Jul/1995:00:00:00 -0400,1200\n02/Jul/1995:00:01:00 -0400,30",
        "\"July 1, 1995 9:00\",6\n\"July 1, 1995 9:01\",1200\n\"July 1, 1995 9:02\",30",
        "9:00,6\n9:01,1200\n9:02,30\nTotal,1236",
    ] {
        assert_eq!(minutes(text), Ok(vec![6, 1200, 30]), "{text}");
    }
}

#[test]
fn a_gap_is_idle_or_bridged_and_a_long_step_is_spread() {
    let gappy = "minute,count\n0,10\n1,10\n2,\n4,40\n5,40";
    assert_eq!(minutes(gappy), Ok(vec![10, 10, 0, 0, 40, 40]));
    assert_eq!(minutes_with(gappy, Reading { fill_gaps: true, time_unit: None }), Ok(vec![10, 10, 20, 30, 40, 40]));
    assert_eq!(Trace::read(gappy.as_bytes(), Reading::default()).unwrap().missing_minutes, 2.0);
    let by_the_second = Reading { fill_gaps: false, time_unit: Some(Duration::from_secs(1)) };
    assert_eq!(minutes_with("0,10\n120,40", by_the_second), Ok(vec![5, 5, 20, 20]));
}

#[test]
fn what_cannot_be_read_names_its_cause() {
    for (text, cause) in [
        ("", "it has no rows"),
        ("0,1,2,3\n1,1,2,3", "head two of them time and count"),
        ("0,-5\n1,2", "line 1: \"-5\" is not a count"),
        ("t,n\n0,5\n1,NaN", "line 3: \"NaN\" is not a count"),
        ("0,5\n1,1,200", "line 2: it has 3 columns"),
        ("t,n\nnone,5\n1,7\n2,7", "line 2: \"none\" is not a time"),
        ("0,n/a\n1,7\n2,7", "line 1: \"n/a\" is not a count"),
        ("0,5\n1,7\n1,7", "line 3: the time \"1\" comes twice"),
        ("time,count\n0,5\n60,7", "--time-unit"),
        ("0,0\n1,0", "a request in one"),
        ("0,5\n1,5\n2,5\n99999999,5", "more than five years"),
    ] {
        assert!(minutes(text).is_err_and(|error| error.contains(cause)), "{text}: {:?}", minutes(text));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_trace_is_read_or_refused(text in "([0-9]{0,4}[-,;.: /\"eé]{0,2}[0-9]{0,3}[,;\n]{1,2}){0,8}", fill_gaps: bool) {
        if let Ok(trace) = Trace::read(text.as_bytes(), Reading { fill_gaps, time_unit: None }) {
            prop_assert!(trace.minutes.iter().all(|count| count.is_finite() && *count >= 0.0));
        }
    }
}
