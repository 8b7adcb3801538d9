//! Page's cumulative sum, in both directions, on log throughput.

/// Deviations up to this, or up to the noise if that is greater, add nothing to the sums.
const MIN_SLACK: f64 = 0.1;
const MIN_THRESHOLD: f64 = 0.4;
const THRESHOLD_IN_NOISES: f64 = 6.0;
/// No fewer observations can raise the alarm, so that a short stall does not.
const MIN_OBSERVATIONS: f64 = 4.0;
/// The baseline is the mean of this many, and then stays, so that a slow drift is seen too.
const BASELINE_OBSERVATIONS: f64 = 20.0;
/// An observation further off than this is no part of the baseline.
const OUTLIER: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shift {
    Up,
    Down,
}

pub(super) struct Cusum {
    baseline: f64,
    baseline_observations: f64,
    previous: f64,
    /// From the differences of successive observations, of which a shift spoils only one.
    noise_variance: f64,
    above: f64,
    below: f64,
}

impl Cusum {
    /// Starts from one throughput and its relative error.
    pub fn new(throughput: f64, noise: f64) -> Self {
        let baseline = level(throughput);
        Self {
            baseline,
            baseline_observations: 1.0,
            previous: baseline,
            noise_variance: noise * noise,
            above: 0.0,
            below: 0.0,
        }
    }

    pub fn throughput(&self) -> f64 {
        self.baseline.exp()
    }

    /// The relative error of one observation.
    pub fn noise(&self) -> f64 {
        self.noise_variance.sqrt()
    }

    pub fn observe(&mut self, throughput: f64) -> Option<Shift> {
        let observed = level(throughput);
        let deviation = observed - self.baseline;
        let slack = self.noise().max(MIN_SLACK);
        let threshold = (THRESHOLD_IN_NOISES * self.noise()).max(MIN_THRESHOLD);
        let max_step = threshold / (MIN_OBSERVATIONS - 0.5);
        let add = |sum: f64, step: f64| (sum + step.min(max_step)).max(0.0);
        self.above = add(self.above, deviation - slack);
        self.below = add(self.below, -deviation - slack);

        let difference = (observed - self.previous).abs().min(3.0 * slack);
        self.noise_variance += 0.1 * (difference * difference / 2.0 - self.noise_variance);
        self.previous = observed;
        if self.baseline_observations < BASELINE_OBSERVATIONS
            && deviation.abs() < OUTLIER.max(3.0 * slack)
        {
            self.baseline_observations += 1.0;
            self.baseline += deviation / self.baseline_observations;
        }

        if self.above > threshold {
            return Some(Shift::Up);
        }
        (self.below > threshold).then_some(Shift::Down)
    }
}

fn level(throughput: f64) -> f64 {
    throughput.max(1e-3).ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Uniform noise with this standard deviation.
    fn noisy(random: &mut fastrand::Rng, throughput: f64, noise: f64) -> f64 {
        throughput * (1.0 + noise * 12f64.sqrt() * (random.f64() - 0.5))
    }

    #[test]
    fn noise_alone_raises_no_alarm() {
        for (seed, noise) in (0..).zip([0.0, 0.02, 0.05, 0.1]) {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut cusum = Cusum::new(noisy(&mut random, 500.0, noise), noise);
            assert!((0..10_000).all(|_| cusum.observe(noisy(&mut random, 500.0, noise)).is_none()));
        }
    }

    #[test]
    fn a_shift_is_seen_within_eight_observations() {
        for (factor, shift) in
            [(1.25, Shift::Up), (9.0, Shift::Up), (0.8, Shift::Down), (0.0, Shift::Down)]
        {
            let mut random = fastrand::Rng::with_seed(5);
            let mut cusum = Cusum::new(500.0, 0.02);
            assert!((0..50).all(|_| cusum.observe(noisy(&mut random, 500.0, 0.02)).is_none()));
            let alarm =
                (0..8).find_map(|_| cusum.observe(noisy(&mut random, 500.0 * factor, 0.02)));
            assert_eq!(alarm, Some(shift), "times {factor}");
        }
    }

    #[test]
    fn a_short_stall_is_no_shift() {
        let mut cusum = Cusum::new(500.0, 0.02);
        let throughputs = [500.0, 500.0, 3.0, 0.0, 90.0, 500.0, 500.0, 500.0, 500.0, 500.0];
        assert!(throughputs.repeat(10).into_iter().all(|value| cusum.observe(value).is_none()));
    }

    #[test]
    fn a_slow_drift_is_seen_in_the_end() {
        let mut cusum = Cusum::new(500.0, 0.02);
        let alarm = (0..1000).find_map(|step| cusum.observe(500.0 - 0.2 * f64::from(step)));
        assert_eq!(alarm, Some(Shift::Down));
    }
}
