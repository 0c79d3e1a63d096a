//! The cost and the quality of each algorithm. `cargo bench --bench placement`
//!
//! First a table of them all, and then criterion's closer look at Maglev.

use std::hint::black_box;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use criterion::Criterion;
use guideway::placement::{Algorithm, Key, Member, Placement, Query};

const MAGLEV: Algorithm = Algorithm::Maglev { table_size: 65537 };
const ALGORITHMS: [(&str, Algorithm); 7] = [
    ("maglev", MAGLEV),
    ("ring", Algorithm::Ring),
    ("rendezvous", Algorithm::Rendezvous),
    ("jump", Algorithm::Jump),
    ("multi_probe", Algorithm::MultiProbe),
    ("round_robin", Algorithm::RoundRobin),
    ("least_connections", Algorithm::LeastConnections),
];

fn names(count: usize) -> Vec<String> {
    (0..count).map(|n| format!("127.0.{}.{}:5432", n / 250, n % 250 + 1)).collect()
}

fn build(algorithm: Algorithm, names: &[String]) -> Placement {
    let members: Vec<Member> = names.iter().map(|name| Member { name, weight: 1 }).collect();
    Placement::new(algorithm, &members).unwrap()
}

/// From a client's 5-tuple to its backend.
fn choose(placement: &Placement, client: u32) -> usize {
    let address = SocketAddr::new(
        IpAddr::from((0x7f00_0000 + client / 16).to_be_bytes()),
        40_000 + (client % 16) as u16,
    );
    let key = Key::five_tuple(address, ([127, 0, 0, 1], 443).into());
    let query = Query::new(key.as_bytes(), 0).with_load(client.into(), &|_| 0);
    placement.find(&query, |_| true).unwrap()
}

fn median_time(mut work: impl FnMut()) -> Duration {
    let mut times = [(); 9].map(|()| {
        let started = Instant::now();
        work();
        started.elapsed()
    });
    times.sort();
    times[4]
}

fn row(label: &str, algorithm: Algorithm, count: usize) -> String {
    const TIMED: u32 = 20_000;
    let names = names(count + 1);
    let (pool, keys) = (&names[..count], (count as u32 * 4000).max(400_000));
    let mut placement = None;
    let memory =
        allocation_counter::measure(|| placement = Some(build(algorithm, pool))).bytes_current;
    let placement = placement.unwrap();
    let look_up = || (0..TIMED).for_each(|client| _ = black_box(choose(&placement, client)));
    assert_eq!(allocation_counter::measure(look_up).count_total, 0, "{label} allocates");
    let lookup = median_time(look_up) / TIMED;
    let building = median_time(|| _ = black_box(build(algorithm, pool)));
    let costs = format!(
        "| `{label}` | {count} | {} ns | {:.3} ms | {:.1} KB |",
        lookup.as_nanos(),
        building.as_secs_f64() * 1e3,
        memory as f64 / 1e3
    );
    if matches!(algorithm, Algorithm::RoundRobin | Algorithm::LeastConnections) {
        return costs + " | | |";
    }

    let owners: Vec<usize> = (0..keys).map(|client| choose(&placement, client)).collect();
    let mut loads = vec![0; count];
    owners.iter().for_each(|owner| loads[*owner] += 1);
    let busiest = f64::from(*loads.iter().max().unwrap()) * count as f64 / f64::from(keys);
    let moved = |after: &[String]| {
        let (changed, sample) = (build(algorithm, after), 400_000);
        let moves = (0..sample)
            .filter(|client| after[choose(&changed, *client)] != pool[owners[*client as usize]]);
        100.0 * moves.count() as f64 / f64::from(sample)
    };
    let without_the_middle = [&pool[..count / 2], &pool[count / 2 + 1..]].concat();
    format!("{costs} {busiest:.2} | {:.2}% | {:.2}% |", moved(&names), moved(&without_the_middle))
}

fn main() {
    if std::env::args().any(|argument| argument == "--bench") {
        println!(
            "| algorithm | backends | lookup | build | memory | busiest | addition moves | removal moves |"
        );
        println!("|---|--:|--:|--:|--:|--:|--:|--:|");
        for (label, algorithm) in ALGORITHMS {
            [10, 100, 1000]
                .into_iter()
                .for_each(|count| println!("{}", row(label, algorithm, count)));
        }
    }
    let (mut criterion, names) = (Criterion::default().configure_from_args(), names(1000));
    let (placement, mut client) = (build(MAGLEV, &names), 0);
    criterion
        .bench_function("maglev: build for 1,000 backends", |b| b.iter(|| build(MAGLEV, &names)));
    criterion.bench_function("maglev: rebuild with 100 down", |b| {
        b.iter(|| placement.with_eligible(|member| member % 10 != 0))
    });
    criterion.bench_function("maglev: choice", |b| {
        b.iter(|| {
            client = (client + 1) % 1_000_000;
            choose(&placement, client)
        });
    });
    criterion.final_summary();
}
