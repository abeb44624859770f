//! Max-min fair division.

use super::format::Count;

/// Hands out up to `spare`, always to the lowest of `levels` that is below its cap, and to the
/// earliest of equals. Returns what is left.
pub(super) fn fill(levels: &mut [Count], caps: &[Count], spare: u64) -> u64 {
    let raised = |level: Count, cap: Count, to: Count| level.max(cap.min(to));
    let cost = |levels: &[Count], to: Count| -> u64 {
        let steps = levels.iter().zip(caps);
        steps
            .map(|(&level, &cap)| u64::from(raised(level, cap, to) - level))
            .sum()
    };

    // Finds the highest level that all can be raised to.
    let (mut affordable, mut highest) = (0, caps.iter().copied().max().unwrap_or(0));
    while affordable < highest {
        let middle = highest - (highest - affordable) / 2;
        if cost(levels, middle) <= spare {
            affordable = middle;
        } else {
            highest = middle - 1;
        }
    }

    let mut left = spare - cost(levels, affordable);
    for (level, &cap) in levels.iter_mut().zip(caps) {
        *level = raised(*level, cap, affordable);
        if left > 0 && *level == affordable && *level < cap {
            *level += 1;
            left -= 1;
        }
    }
    left
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_matches_handing_out_one_at_a_time() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let length = random.usize(..7);
            let mut draw = || -> Vec<_> { (0..length).map(|_| random.u32(..12)).collect() };
            let (mut levels, caps) = (draw(), draw());
            let spare = random.u64(..30);

            let (mut expected, mut left) = (levels.clone(), spare);
            while left > 0
                && let Some(lowest) = (0..length)
                    .filter(|&index| expected[index] < caps[index])
                    .min_by_key(|&index| expected[index])
            {
                expected[lowest] += 1;
                left -= 1;
            }
            assert_eq!(fill(&mut levels, &caps, spare), left);
            assert_eq!(levels, expected);
        }
    }

    #[test]
    fn the_largest_numbers_do_not_overflow() {
        let mut levels = [0, Count::MAX];
        assert_eq!(fill(&mut levels, &[Count::MAX; 2], 1 << 32), 1);
        assert_eq!(levels, [Count::MAX; 2]);
    }
}
