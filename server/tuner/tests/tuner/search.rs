use tinedb_tuner::{Search, Setting, Space, Strategy};

const STRATEGIES: [Strategy; 4] =
    [Strategy::Trees, Strategy::LogTrees, Strategy::RepeatingLogTrees, Strategy::GaussianProcess];

/// Searches with uniform noise whose standard deviation is 2%.
fn search(
    workers: usize,
    strategy: Strategy,
    seed: u64,
    surface: impl Fn(Setting) -> f64,
) -> Search {
    let space = Space::new(workers);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut search = Search::new(space, strategy, seed);
    while let Some(setting) = search.pending() {
        assert!(space.contains(setting), "{strategy:?} tried {setting} on {workers} workers");
        search.record(surface(setting) * (1.0 + 0.07 * (random.f64() - 0.5)));
    }
    assert!(search.samples().len() <= Search::MAX_MEASUREMENTS);
    assert!(search.samples().iter().any(|sample| sample.setting == search.best()));
    search
}

/// A bell in log coordinates whose top, of height 1, is at (t, c).
fn bell(t: usize, c: usize) -> impl Fn(Setting) -> f64 + Copy {
    move |setting| {
        let x = (setting.top_level as f64 / t as f64).ln();
        let y = (setting.futures_per_txn as f64 / c as f64).ln();
        1.0 / (1.0 + 0.5 * (x * x + y * y))
    }
}

#[test]
fn every_strategy_begins_with_the_nine_boundary_settings() {
    let expected = [(1, 1), (1, 2), (1, 47), (1, 48), (2, 1), (2, 24), (24, 2), (47, 1), (48, 1)];
    for strategy in STRATEGIES {
        let search = search(48, strategy, 1, bell(6, 3));
        let mut first: Vec<_> = search.samples()[..9].iter().map(|sample| sample.setting).collect();
        first.sort();
        assert_eq!(first, expected.map(|(t, c)| Setting::new(t, c)));
    }
}

#[test]
fn every_strategy_finds_a_corner_of_any_space() {
    for workers in (1..=9).chain([48, 256, 1024]) {
        for (seed, (t, c)) in (0..).zip([(1, 1), (workers, 1), (1, workers)]) {
            for strategy in STRATEGIES {
                let best = search(workers, strategy, seed, bell(t, c)).best();
                assert!(bell(t, c)(best) > 0.95, "{strategy:?} chose {best} for ({t}, {c})");
            }
        }
    }
}

#[test]
fn the_default_comes_within_one_per_cent_of_optima_inside_and_on_the_edge() {
    let optima = [(6, 3), (3, 5), (12, 4), (2, 2), (1, 9), (15, 1), (4, 12), (16, 2), (2, 11)];
    let shortfalls = (0..27).map(|seed| {
        let (t, c) = optima[seed % optima.len()];
        1.0 - bell(t, c)(search(48, Strategy::default(), seed as u64, bell(t, c)).best())
    });
    let mean = shortfalls.sum::<f64>() / 27.0;
    assert!(mean < 0.01, "{mean}");
}

#[test]
fn the_top_of_a_cliff_is_not_smoothed_away() {
    for seed in 0..20 {
        let cliff = |setting: Setting| {
            let height = (setting.top_level as f64).powf(0.8);
            if setting.top_level > 18 { height * 0.45 } else { height }
        };
        let search = search(24, Strategy::default(), seed, cliff);
        let seen = search.samples().iter().map(|sample| cliff(sample.setting)).fold(0.0, f64::max);
        assert!(cliff(search.best()) > 0.9 * seen, "seed {seed}: {:?}", search.samples());
    }
}

#[test]
fn a_seed_fixes_the_search_whatever_the_unit() {
    for strategy in STRATEGIES {
        let settings = |unit: f64| -> Vec<_> {
            let search = search(48, strategy, 7, |setting| unit * bell(6, 3)(setting));
            search.samples().iter().map(|sample| sample.setting).collect()
        };
        assert_eq!(settings(1.0), settings(1_048_576.0));
    }
}

#[test]
fn flat_and_senseless_throughputs_end_the_search_all_the_same() {
    for strategy in STRATEGIES {
        for value in [1.0, 0.0, -5.0, f64::NAN, f64::INFINITY, f64::MAX / 2.0] {
            search(48, strategy, 1, |_| value);
            let only_one_works =
                |setting| if setting == Setting::new(24, 2) { 1.0 } else { 0.0 * value };
            assert_eq!(search(48, strategy, 1, only_one_works).best(), Setting::new(24, 2));
        }
    }
}
