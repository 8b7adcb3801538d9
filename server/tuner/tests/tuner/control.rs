use tinedb_tuner::{Phase, Setting};

use crate::simulation::Arrivals::{Clients, Rate};
use crate::simulation::{Simulation, Workload};

/// A serial part and eight futures.
fn separate_keys(_running: f64, c: f64) -> f64 {
    0.01 + 0.01 * (8.0 / c).ceil()
}

/// The same, but they commit one by one and get in each other's way.
fn hot_key(running: f64, c: f64) -> f64 {
    separate_keys(running, c) * running * (1.0 + 0.3 * running.ln())
}

/// Best at about five at once.
fn warm_keys(running: f64, c: f64) -> f64 {
    separate_keys(running, c) * (1.0 + 0.04 * running * running)
}

fn settled(workers: usize, workload: Workload, seed: u64) -> Simulation {
    let mut simulation = Simulation::new(workers, workload, Clients(2 * workers + 2), seed);
    simulation.settle();
    simulation
}

#[test]
fn it_settles_near_the_best_setting_for_any_number_of_workers() {
    for workers in [1, 2, 3, 4, 7, 16, 48] {
        for (seed, workload) in (0..).zip([separate_keys, hot_key, warm_keys]) {
            let simulation = settled(workers, workload, seed);
            assert!(simulation.quality() > 0.93, "{workers}: {:?}", simulation.tuner.samples());
        }
    }
}

#[test]
fn it_tunes_for_fewer_clients_than_workers() {
    for clients in [2, 3, 16] {
        let mut simulation = Simulation::new(48, hot_key, Clients(clients), 1);
        simulation.settle();
        assert!(simulation.quality() > 0.93, "{clients}: {:?}", simulation.tuner.samples());
    }
}

#[test]
fn the_phases_come_in_order() {
    let mut simulation = Simulation::new(48, warm_keys, Clients(96), 1);
    let mut phases = vec![simulation.tuner.phase()];
    while phases.last() != Some(&Phase::Settled) {
        simulation.run_until(30.0, |now| phases.last() != Some(&now.tuner.phase()));
        phases.push(simulation.tuner.phase());
    }
    let expected =
        [Phase::Idle, Phase::Sampling, Phase::Modelling, Phase::Climbing, Phase::Settled];
    assert_eq!(phases, expected);
}

#[test]
fn a_lone_client_teaches_nothing_and_has_every_worker() {
    let mut simulation = Simulation::new(48, separate_keys, Clients(1), 1);
    let throughput = simulation.run(60.0);
    assert_eq!((simulation.tuner.phase(), simulation.tuner.samples()), (Phase::Idle, &[][..]));
    assert_eq!(simulation.tuner.allotment().setting(1), Setting::new(1, 48));
    assert!(throughput > 0.99 * simulation.capacity(Setting::new(1, 48)));
}

#[test]
fn arrivals_that_the_workers_keep_up_with_teach_nothing() {
    for rate in [2.0, 30.0, 150.0, 250.0] {
        let mut simulation = Simulation::new(48, separate_keys, Rate(rate), 1);
        simulation.run(120.0);
        assert_eq!(simulation.tuner.samples(), [], "at {rate} a second");
        assert!(simulation.most_in_flight <= 2 * 48 + 8, "{} at {rate}", simulation.most_in_flight);
    }
}

#[test]
fn arrivals_that_only_a_good_setting_keeps_up_with_are_served() {
    let mut simulation = Simulation::new(48, warm_keys, Rate(400.0), 1);
    simulation.run(1.0);
    simulation.arrivals = Rate(100.0);
    simulation.settle();
    simulation.run(200.0);
    simulation.most_in_flight = 0;
    simulation.run(200.0);
    assert_eq!(simulation.restarts, 0);
    assert!(simulation.most_in_flight < 100, "{}", simulation.most_in_flight);
}

#[test]
fn when_the_load_has_gone_a_lone_transaction_has_every_worker_again() {
    let mut simulation = settled(48, separate_keys, 1);
    let choice = simulation.tuner.choice().unwrap();
    assert_eq!(simulation.tuner.allotment().setting(1).futures_per_txn, 1);
    assert_eq!(simulation.tuner.allotment().lone_setting(), Setting::new(1, 48));
    let samples = simulation.tuner.samples().to_vec();

    simulation.arrivals = Clients(0);
    simulation.run_until(1.0, |now| now.tuner.is_at_rest());
    assert_eq!(simulation.tuner.allotment().setting(1), Setting::new(1, 48));
    assert_eq!(simulation.tuner.allotment().setting(4), Setting::new(4, 12));
    assert_eq!(simulation.tuner.allotment().setting(96), choice);

    simulation.run(600.0);
    simulation.arrivals = Clients(98);
    simulation.run(20.0);
    assert_eq!((simulation.restarts, simulation.tuner.samples()), (0, &samples[..]));
}

#[test]
fn pauses_in_the_load_do_not_spoil_a_search() {
    let mut simulation = Simulation::new(16, warm_keys, Clients(32), 1);
    for _ in 0..30 {
        simulation.arrivals = Clients(32);
        simulation.run(3.0);
        simulation.arrivals = Clients(0);
        simulation.run(4.0);
    }
    simulation.arrivals = Clients(32);
    assert!(simulation.quality() > 0.93, "{:?}", simulation.tuner.samples());
}

#[test]
fn clients_that_come_back_one_by_one_do_not_end_a_paused_search() {
    let mut simulation = Simulation::new(16, warm_keys, Clients(24), 1);
    simulation.run_until(30.0, |now| now.tuner.samples().len() == 6);
    let samples = simulation.tuner.samples().to_vec();
    simulation.arrivals = Clients(0);
    simulation.run_until(5.0, |now| now.tuner.is_at_rest());
    simulation.arrivals = Clients(3);
    simulation.run_until(5.0, |now| now.tuner.phase() != Phase::Idle);
    simulation.arrivals = Clients(24);
    simulation.run(0.5);
    assert!(simulation.tuner.samples().starts_with(&samples), "{:?}", simulation.tuner.samples());
}

#[test]
fn it_follows_a_shift_in_either_direction() {
    for workers in [2, 48] {
        let mut simulation = settled(workers, separate_keys, 1);
        // The way back changes nothing at t = 1, so only a probe can see it.
        for (restarts, workload) in (1..).zip([hot_key, separate_keys]) {
            simulation.run(10.0);
            simulation.workload = workload;
            simulation.run_until(120.0, |now| now.restarts == restarts);
            simulation.settle();
            assert!(simulation.quality() > 0.93, "{workers}: {:?}", simulation.tuner.samples());
        }
    }
}

#[test]
fn it_follows_a_fall_in_the_number_of_clients() {
    let mut simulation = settled(48, separate_keys, 1);
    simulation.arrivals = Clients(3);
    simulation.run_until(30.0, |now| now.restarts == 1);
    simulation.settle();
    assert!(simulation.quality() > 0.93, "{:?}", simulation.tuner.samples());
}

#[test]
fn a_shift_in_the_middle_of_a_search_is_put_right() {
    for samples in [3, 8, 12, 16] {
        for [first, second] in [[separate_keys, hot_key], [hot_key, separate_keys]] {
            let mut simulation = Simulation::new(48, first, Clients(96), 1);
            simulation.run_until(60.0, |now| now.tuner.samples().len() == samples);
            simulation.workload = second;
            simulation.run(120.0);
            simulation.settle();
            assert!(simulation.quality() > 0.9, "{samples}: {:?}", simulation.tuner.samples());
        }
    }
}

#[test]
fn once_settled_it_stays_quiet_and_costs_under_two_per_cent() {
    for workers in [2, 48] {
        for (jitter, workload) in
            [(0.1, separate_keys as Workload), (0.1, hot_key), (0.9, warm_keys), (0.9, hot_key)]
        {
            let mut simulation = Simulation::new(workers, workload, Clients(2 * workers), 1);
            simulation.jitter = jitter;
            simulation.settle();
            let capacity = simulation.capacity(simulation.tuner.choice().unwrap());
            let throughput = simulation.run(600.0);
            assert_eq!(simulation.restarts, 0, "{workers} workers, jitter {jitter}");
            assert!(throughput > 0.98 * capacity, "{throughput} of {capacity}");
        }
    }
}

#[test]
fn a_fixed_setting_holds_until_a_restart() {
    let mut simulation = settled(16, separate_keys, 1);
    simulation.tuner.fix(Setting::new(2, 3));
    for clients in [32, 0, 1, 32] {
        simulation.arrivals = Clients(clients);
        simulation.run(10.0);
        assert_eq!(simulation.tuner.allotment().setting(clients), Setting::new(2, 3));
        assert_eq!(simulation.tuner.allotment().lone_setting(), Setting::new(2, 3));
    }
    simulation.tuner.restart();
    assert_eq!(simulation.tuner.samples(), []);
    simulation.settle();
    assert!(simulation.quality() > 0.93);
}

#[test]
fn transactions_too_slow_to_measure_are_left_to_share_the_workers() {
    let mut simulation = Simulation::new(2, |_, c| 20.0 / c, Clients(4), 1);
    simulation.run(600.0);
    assert_eq!((simulation.tuner.phase(), simulation.tuner.samples()), (Phase::Idle, &[][..]));
}
