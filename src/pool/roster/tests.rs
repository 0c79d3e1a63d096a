use std::path::Path;

use super::*;
use crate::config::Config;

const A: &str = "127.0.0.1:1";

fn roster(settings: &str) -> Roster {
    let text = format!(
        "listeners: {{l: {{address: '127.0.0.1:0', pool: p}}}}\n\
         pools: {{p: {{backends: [{A}, 127.0.0.1:2], {settings}}}}}"
    );
    let config = Config::parse(text.as_bytes(), Path::new("")).unwrap();
    Roster::new(config.pools["p"].clone(), Moment::default())
}

fn health_after(roster: &mut Roster, passes: &[bool]) -> Health {
    for passed in passes {
        roster.probed(A, (!passed).then(|| "refused".to_owned()), Moment::default());
    }
    roster.seat(A).unwrap().condition.health
}

#[test]
fn the_first_result_decides_and_later_ones_need_a_run() {
    let mut roster = roster("health_check: {rise: 2, fall: 3}");
    assert_eq!(health_after(&mut roster, &[]), Health::Unknown);
    assert_eq!(health_after(&mut roster, &[true]), Health::Up);
    assert_eq!(health_after(&mut roster, &[false, false, true, false, false]), Health::Up);
    assert_eq!(health_after(&mut roster, &[false]), Health::Down);
    assert_eq!(health_after(&mut roster, &[true, false, true]), Health::Down);
    assert_eq!(health_after(&mut roster, &[true]), Health::Up);
}

#[test]
fn ready_once_every_backend_has_a_result() {
    let mut roster = roster("");
    health_after(&mut roster, &[false]);
    assert!(!roster.ready);
    roster.probed("127.0.0.1:2", None, Moment::default());
    assert!(roster.ready);
}

#[test]
fn without_probes_an_ejected_backend_returns_after_the_cool_off() {
    let mut roster = roster("health_check: {type: none}");
    let start = Moment::default();
    roster.ejected(A, "refused".to_owned(), start);
    roster.tick(start + COOL_OFF / 2);
    assert_eq!(health_after(&mut roster, &[]), Health::Down);
    assert_eq!(roster.next_tick, start + COOL_OFF);
    roster.tick(start + COOL_OFF);
    assert_eq!(health_after(&mut roster, &[]), Health::Up);
}

#[test]
fn with_probes_only_they_bring_an_ejected_backend_back() {
    let mut roster = roster("");
    health_after(&mut roster, &[true]);
    roster.ejected(A, "refused".to_owned(), Moment::default());
    roster.tick(Moment::default() + 2 * COOL_OFF);
    assert_eq!(health_after(&mut roster, &[true]), Health::Down);
    assert_eq!(health_after(&mut roster, &[true]), Health::Up);
}
