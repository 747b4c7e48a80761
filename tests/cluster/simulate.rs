//! `ecadmin simulate`, which needs no cluster.

use std::fs;

use crate::harness::Cluster;

#[test]
fn it_prints_the_savings_draws_the_day_and_names_what_it_cannot_read() {
    let place = Cluster::unstarted();
    let rows = (0..120).filter(|&minute| minute != 5).map(|minute| format!("{minute};{}\r\n", u8::from(minute >= 60)));
    fs::write(place.path("day.csv"), format!("\u{feff}Our site\r\nMinute;Requests\r\n{}", String::from_iter(rows)))
        .unwrap();
    let figures = place.run("simulate --trace day.csv --nodes 10 --window 1 --watts 105 --price 2 --plot day.svg");
    let fields = [
        "machine_hours",
        "ideal_machine_hours",
        "late_load_share",
        "energy_saved_kwh",
        "cost_saved",
        "missing_minutes",
    ];
    assert_eq!(
        fields.map(|field| (figures[field].as_f64().unwrap() * 1e6).round() / 1e6),
        [13.0, 11.0, 0.035, 0.7, 1.4, 1.0]
    );
    assert_eq!(fs::read_to_string(place.path("day.svg")).unwrap().matches("<polygon").count(), 2);

    let shown = place.output(&["simulate", "--trace", "day.csv", "--nodes", "10"], b"");
    assert!(
        String::from_utf8_lossy(&shown.stdout).contains("░█")
            && String::from_utf8_lossy(&shown.stderr).contains("gaps of 1")
    );
    fs::write(place.path("bad.csv"), "0,1\n1,many").unwrap();
    place.refuses("simulate --trace bad.csv --nodes 10", 1, "cannot read bad.csv: line 2: \"many\" is not a count");
    place.refuses("simulate --trace day.csv --nodes 2", 1, "from 3 to");
    place.refuses("simulate --trace day.csv --nodes 10 --set wake_tme=1m", 1, "unknown setting");
}
