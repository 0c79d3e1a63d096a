//! One suite of properties, over every algorithm that hashes.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::config::Config;
use crate::pool::{Operation, Roster};

const KEYS: u32 = 2000;
const SLOW_START: Duration = Duration::from_secs(100);

/// Runs `property` on some seeded pools of each algorithm, all up.
fn for_any_pool(property: impl Fn(Roster, &mut fastrand::Rng)) {
    for algorithm in ["maglev", "ring", "rendezvous", "jump", "multi_probe"] {
        for seed in 0..3 {
            println!("{algorithm}, seed {seed}");
            let mut random = fastrand::Rng::with_seed(seed);
            let heaviest = if algorithm == "jump" { 1 } else { 5 };
            let entries = (1..random.u16(5..12)).map(|n| {
                format!("{{address: 127.0.{seed}.1:{n}, weight: {}}}", random.u8(1..=heaviest))
            });
            let text = format!(
                "listeners: {{l: {{address: '127.0.0.1:0', pool: p}}}}\n\
                 pools: {{p: {{algorithm: {algorithm}, hash_key: source_ip, slow_start: 100s, \
                 health_check: {{rise: 1, fall: 1}}, backends: [{}]}}}}",
                entries.collect::<Vec<_>>().join(", ")
            );
            let config = Config::parse(text.as_bytes(), Path::new("")).unwrap();
            let mut roster = Roster::new(config.pools["p"].clone(), Moment::default());
            names(&roster).iter().for_each(|name| roster.probed(name, None, Moment::default()));
            property(roster, &mut random);
        }
    }
}

fn names(roster: &Roster) -> Vec<Name> {
    roster.seats.iter().map(|seat| seat.spec.name.clone()).collect()
}

fn some_of(roster: &Roster, random: &mut fastrand::Rng) -> Vec<Name> {
    let count = random.usize(1..roster.seats.len());
    random.choose_multiple(names(roster), count)
}

fn owners(snapshot: &Snapshot, now: Moment) -> Vec<Name> {
    let occasion = Occasion { now, ..Occasion::AT_REST };
    let owner = |key: u32| {
        let address = SocketAddr::from(((0x7f00_0000 + key).to_be_bytes(), 1));
        snapshot
            .choose(&Client::new(address, address), &occasion, |_, _| true)
            .unwrap()
            .spec
            .name
            .clone()
    };
    (0..KEYS).map(owner).collect()
}

fn settled_owners(roster: &Roster) -> Vec<Name> {
    owners(&Snapshot::build(roster.clone(), None), Moment::NEVER)
}

#[test]
fn shares_follow_the_weights() {
    for_any_pool(|roster, _| {
        let total: f64 = roster.seats.iter().map(|seat| f64::from(seat.weight())).sum();
        let snapshot = Snapshot::build(roster, None);
        // A ring's 160 points a unit leave its shares some 8% either way.
        let tolerance = if snapshot.config.algorithm == crate::config::AlgorithmName::Ring {
            0.25
        } else {
            0.15
        };
        for (position, seat) in snapshot.seats.iter().enumerate() {
            let ratio = snapshot.census().share(position) * total / f64::from(seat.weight());
            assert!((ratio - 1.0).abs() < tolerance, "{} has {ratio} of its share", seat.spec.name);
        }
    });
}

#[test]
fn failure_drain_and_recovery_move_no_bystander() {
    for_any_pool(|mut roster, random| {
        let (before, out, now) =
            (settled_owners(&roster), some_of(&roster, random), Moment::default());
        for name in &out {
            match random.bool() {
                true => roster.probed(name, Some("refused".to_owned()), now),
                false => roster.operate(name, Operation::Drain { close_after: None }, now).unwrap(),
            }
        }
        for (old, new) in before.iter().zip(settled_owners(&roster)) {
            assert!(!out.contains(&new) && (*old == new || out.contains(old)));
        }
        for name in &out {
            roster.probed(name, None, now);
            roster.operate(name, Operation::Enable, now).unwrap();
        }
        assert_eq!(settled_owners(&roster), before);
    });
}

#[test]
fn slow_start_wins_keys_gradually_and_moves_each_once() {
    for_any_pool(|mut roster, random| {
        let (homes, returning, start) =
            (settled_owners(&roster), some_of(&roster, random), Moment::default() + SLOW_START);
        returning.iter().for_each(|name| roster.probed(name, Some("refused".to_owned()), start));
        let mut last = settled_owners(&roster);
        returning.iter().for_each(|name| roster.probed(name, None, start));
        let snapshot = Snapshot::build(roster, None);
        let won =
            |owners: &[Name]| owners.iter().filter(|name| returning.contains(name)).count() as f64;
        for quarter in 0..=4 {
            let now = owners(&snapshot, start + SLOW_START * quarter / 4);
            assert!(
                last.iter()
                    .zip(&now)
                    .zip(&homes)
                    .all(|((old, new), home)| old == new || new == home)
            );
            assert!((won(&now) / won(&homes) - f64::from(quarter) / 4.0).abs() < 0.15);
            last = now;
        }
        assert_eq!(last, homes);
    });
}

#[test]
fn backends_that_start_together_have_their_own_keys_at_once() {
    for_any_pool(|mut roster, _| {
        let (homes, start) = (settled_owners(&roster), Moment::default() + SLOW_START);
        for error in [Some("refused".to_owned()), None] {
            names(&roster).iter().for_each(|name| roster.probed(name, error.clone(), start));
        }
        assert_eq!(owners(&Snapshot::build(roster, None), start + SLOW_START / 10), homes);
    });
}
