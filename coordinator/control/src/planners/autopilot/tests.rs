//! Tests of the autopilot's decisions, with one step a minute.

use super::*;

/// Twenty nodes with a floor of three, whose level follows every decision.
struct Cluster {
    autopilot: Autopilot,
    settings: Settings,
    situation: Situation,
    now: Time,
}

impl Cluster {
    fn new() -> Cluster {
        let settings = Settings::default();
        Cluster {
            autopilot: Autopilot::new(&settings, Duration::from_mins(1)),
            settings,
            situation: Situation { level: 20, floor: 3, working: 20, ..Situation::default() },
            now: Time::default(),
        }
    }

    /// Holds the demand steady for some minutes, and returns the last decision.
    fn run(&mut self, demand: f64, minutes: u32) -> Decision {
        let mut last = None;
        for _ in 0..minutes {
            self.now = self.now + Duration::from_mins(1);
            self.autopilot.observe(demand);
            let decision = self.autopilot.decide(&self.situation, &self.settings, self.now);
            self.situation.level = decision.level;
            last = Some(decision);
        }
        last.unwrap()
    }
}

#[test]
fn it_wakes_at_once_and_sleeps_after_the_delay() {
    let mut cluster = Cluster::new();
    assert_eq!(cluster.run(1.0, 5).level, 20);
    assert_eq!(cluster.run(1.0, 1).level, 3);

    cluster.run(1.0, 400);
    assert_eq!(cluster.run(9.9, 1).level, 11);

    let held = cluster.run(0.0, 4);
    assert_eq!(held.level, 11);
    assert!(held.reason.to_string().ends_with("until sleep_delay has passed"), "{held:?}");
    assert_eq!(cluster.run(0.0, 1).level, 3);
}

#[test]
fn space_an_old_backlog_and_a_schedule_wake_nodes_and_a_degraded_cluster_does_not_sleep() {
    let level_after = |change: fn(Situation) -> Situation| {
        let mut cluster = Cluster::new();
        cluster.run(1.0, 10);
        cluster.situation = change(cluster.situation);
        cluster.run(1.0, 10).level
    };
    assert_eq!(level_after(|calm| Situation { short_of_space: Some("a".into()), ..calm }), 20);
    assert_eq!(level_after(|calm| Situation { backlog_age: 3 * DAY, working: 19, ..calm }), 19);
    assert_eq!(level_after(|calm| Situation { backlog_age: 2 * DAY, ..calm }), 3);
    assert_eq!(level_after(|calm| Situation { scheduled: 7, ..calm }), 7);
    assert_eq!(level_after(|calm| Situation { level: 9, is_degraded: true, ..calm }), 9);
}

#[test]
fn a_node_that_has_used_up_its_cycles_stays_on_until_the_day_is_over() {
    let mut cluster = Cluster::new();
    cluster.settings.max_daily_cycles = 2;
    cluster.run(1.0, 400);
    for level_after_the_peak in [3, 5, 5] {
        assert_eq!(cluster.run(4.0, 10).level, 5);
        assert_eq!(cluster.run(1.0, 60).level, level_after_the_peak);
    }
    assert!(cluster.run(1.0, 1).reason.to_string().ends_with("rank 5 has been woken 2 times in a day"));
    assert_eq!(cluster.run(1.0, 22 * 60).level, 3);
}

#[test]
fn a_jump_that_comes_every_day_is_met_ahead_and_sooner_with_a_backlog() {
    let mut cluster = Cluster::new();
    let mut before_the_jump = Vec::new();
    for catch_up_minutes in [0, 0, 0, 0, 3] {
        cluster.situation.catch_up = Duration::from_mins(catch_up_minutes);
        before_the_jump.push(cluster.run(2.0, 8 * 60).level);
        cluster.run(9.0, 8 * 60);
        cluster.run(2.0, 8 * 60);
    }
    assert_eq!(before_the_jump[0], 3);
    assert!((9..=10).contains(&before_the_jump[3]), "{before_the_jump:?}");
    assert!(before_the_jump[4] > 12, "{before_the_jump:?}");
}
