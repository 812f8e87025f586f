"""Functions that a kernel may call: exact random draws, and a filter's resampling.

`translation` compiles this text like a kernel's own source. Arithmetic and comparisons work on
`Lanes` as on a `Number`, and truth values there are 1.0 and 0.0. Each loop goes on until every lane
is done, and no lane's result depends on another's. LLVM would work out a branch ahead of its test,
unless it calls a function that is marked `@rare`.
"""

# A mean up to about 32 is drawn by inversion, and a greater one by rejection.
DRAWS = """
def random_bits(stream: Lanes, counter: Number, attempt: Number) -> Lanes:
    return hashed(stream, hashed(counter, attempt))


def binomial(n: Lanes, hazard: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # Of n people, each with the chance 1 - exp(-hazard). Nobody leaves where nobody is.
    sound = either(n == 0.0, both(n > 0.0, hazard >= 0.0))
    # If most leave, those who stay are drawn.
    mirrored = hazard > 0.6931471805599453
    if anyone(mirrored):
        hazard = where(mirrored, hazard_of_staying(hazard), hazard)
    total = n * hazard
    count = spread(0.0)
    if anyone(total > 0.0):
        odds = small_expm1(hazard)
        if anyone(both(total > 0.0, total <= 32.0)):
            small = where(total <= 32.0, total, 0.0)
            count = invert(small, (n + 1.0) * odds, odds, stream, counter)
        if anyone(total > 32.0):
            large = reject_binomial(n, odds, total > 32.0, stream, counter)
            count = where(total > 32.0, large, count)
    return where(sound, where(mirrored, n - count, count), nan)


@rare
def hazard_of_staying(hazard: Lanes) -> Lanes:
    return 0.0 - log(1.0 - exp(0.0 - hazard))


def poisson(mean: Lanes, stream: Lanes, counter: Number) -> Lanes:
    count = spread(0.0)
    if anyone(both(mean > 0.0, mean <= 32.0)):
        small = where(mean <= 32.0, mean, 0.0)
        count = invert(small, small, spread(0.0), stream, counter)
    if anyone(mean > 32.0):
        count = where(mean > 32.0, reject_poisson(mean, mean > 32.0, stream, counter), count)
    return where(both(mean >= 0.0, mean < 1e15), count, nan)


def invert(first: Lanes, a: Lanes, b: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # By sequential search, where P(0) = exp(-first) and P(k) = P(k - 1) * (a / k - b).
    # The last 2e-13 of the tail is left out, or rounding could keep the search from ending.
    chance = plain_exp(0.0 - first)
    left = unit(random_bits(stream, counter, 0.0)) * 0.9999999999998 - chance
    ratio = where(left > 0.0, a, 0.0)
    less = where(left > 0.0, b, 0.0)
    count = spread(0.0)
    for turn in rolled(32):
        if not anyone(left > 0.0):
            break
        for i in range(1, 5):
            count = count + (left > 0.0)
            chance = chance * (ratio * reciprocal(4 * turn + i) - less)
            left = left - chance
    return count


def reject_binomial(n: Lanes, odds: Lanes, waiting: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # BTRS: transformed rejection (Hormann, 1993), for p <= 1/2 and a mean over 10.
    q = 1.0 / (1.0 + odds)
    p = odds * q
    sd = sqrt(n * p * q)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mean = (n + 1.0) * p
    over_both = 1.0 / (b * mean)
    alpha = (2.83 + 5.1 * mean * over_both) * sd
    mode = floor(mean)
    top = (mode + 0.5 - mean) * (mode + 0.5 - mean) * (0.5 + 0.5 * odds) * b * over_both
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        bits = random_bits(stream, counter, float(attempt))
        u = unit(bits) - 0.5
        over_edge = 1.0 / (0.5 - absolute(u))
        k = floor((2.0 * a * over_edge + b) * u + (n * p + 0.5))
        count = where(waiting, k, count)
        # Accept if ln(height) <= ln(P(k) / P(mode)).
        height = second_unit(bits) * alpha / (a * over_edge * over_edge + b)
        gap = squeeze(rough_log(height) - top, k, mean, b * over_both, odds)
        gap = where(both(k >= 0.0, k <= n), gap, 1.0)
        if anyone(both(waiting, gap == 0.0)):
            gap = where(gap == 0.0, binomial_gap(height, k, n, odds), gap)
        waiting = both(waiting, gap > 0.0)
        if not anyone(waiting):
            break
    return count


def reject_poisson(mean: Lanes, waiting: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # PTRS: the same method for a Poisson distribution with a mean over 10 (Hormann, 1993).
    sd = sqrt(mean)
    b = 0.931 + 2.53 * sd
    a = -0.059 + 0.02483 * b
    alpha = (1.1239 + 1.1328 / (b - 3.4)) * 2.5066282746310002 * sd
    over_mean = 1.0 / mean
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        bits = random_bits(stream, counter, float(attempt))
        u = unit(bits) - 0.5
        over_edge = 1.0 / (0.5 - absolute(u))
        k = floor((2.0 * a * over_edge + b) * u + (mean + 0.43))
        count = where(waiting, k, count)
        # Accept if ln(height) <= ln(P(k) * sqrt(2 pi mean)).
        height = second_unit(bits) * alpha / (a * over_edge * over_edge + b)
        gap = squeeze(rough_log(height) - over_mean / 24.0, k, mean, over_mean, spread(0.0))
        gap = where(k >= 0.0, gap, 1.0)
        if anyone(both(waiting, gap == 0.0)):
            gap = where(gap == 0.0, poisson_gap(height, k, mean), gap)
        waiting = both(waiting, gap > 0.0)
        if not anyone(waiting):
            break
    return count


def squeeze(log_height: Lanes, k: Lanes, mean: Lanes, over_mean: Lanes, odds: Lanes) -> Lanes:
    # Below 0 to accept, above 0 to reject, and 0 where only the exact test can tell.
    # -ln P(k) is a power series in x, which is cut off with a bound on its rest. It is convex, so
    # beyond the series' reach it rises at least in proportion.
    whole_x = (k + 0.5 - mean) * over_mean
    x = lower(higher(whole_x, -0.6), 0.6)
    cube = odds * odds * odds
    series = (1.0 + cube) * (1.0 / 12.0) - x * ((1.0 - cube * odds) * 0.05)
    series = (0.5 + 0.5 * odds) + x * (x * series - (1.0 - odds * odds) * (1.0 / 6.0))
    square = x * x
    fall = mean * square * series
    margin = mean * square * square * square * 0.2 + 0.002
    beyond = higher(absolute(whole_x) * (1.0 / 0.6), 1.0)
    accepted = both(x == whole_x, log_height + fall + margin < 0.0)
    return (log_height + (fall - margin) * beyond > 0.0) - accepted


@rare
def binomial_gap(height: Lanes, k: Lanes, n: Lanes, odds: Lanes) -> Lanes:
    q = 1.0 / (1.0 + odds)
    p = odds * q
    mode = floor((n + 1.0) * p)
    of_k = log_factorial(k, n * p) + log_factorial(n - k, n * q)
    return log(height) + of_k - log_factorial(mode, n * p) - log_factorial(n - mode, n * q)


@rare
def poisson_gap(height: Lanes, k: Lanes, mean: Lanes) -> Lanes:
    return log(height) + log_factorial(k, mean)


def log_factorial(k: Lanes, mean: Lanes) -> Lanes:
    # ln(k! / mean**k) less (ln(2 pi mean) / 2 - mean), by Stirling's series.
    z = k + 1.0
    over = 1.0 / z
    series = over * (1.0 / 12.0 - over * over * (1.0 / 360.0 - over * over * (1.0 / 1260.0)))
    return (k + 0.5) * log(z / mean) + (mean - z) + series
"""

# `weights` and `ancestors` are where rows of `path` begin. Each row fills whole groups of lanes.
RESAMPLING = """
def mean_weight(path: Array, weights: Index, particles: Index, least: Number) -> Number:
    # The row holds -ln of the weights. It is left with their running sum, the greatest being 1.
    for group in rolled((particles + WIDTH - 1) // WIDTH):
        at = weights + group * WIDTH
        store(path, at, exp(least - load(path, at)))
    total = 0.0
    for i in range(particles):
        total = total + item(path, weights + i)
        put(path, weights + i, total)
    return total / float(particles)


def resample(path: Array, weights: Index, ancestors: Index, particles: Index, u: Number) -> None:
    # Systematic resampling, without a branch: each particle is written where its copies would
    # begin, and the next one overwrites it if it has none. A running maximum fills the gaps.
    room = (particles + WIDTH - 1) // WIDTH * WIDTH
    for i in range(room + 1):
        put(path, ancestors + i, 0.0)
    total = item(path, weights + particles - 1)
    scale = float(particles) / total
    for i in range(1, particles):
        before = item(path, weights + i - 1)
        first = whole(before * scale + u) if before < total else particles
        put(path, ancestors + (first if first < particles else room), i)
    latest = 0.0
    for i in range(room):
        latest = higher(item(path, ancestors + i), latest)
        put(path, ancestors + i, latest)
"""

SOURCE = DRAWS + RESAMPLING
