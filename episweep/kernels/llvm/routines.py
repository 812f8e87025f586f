"""Functions that a kernel may call: exact random draws, and a filter's resampling.

`translation` compiles this text like a kernel's own source. Arithmetic and comparisons work on
`Lanes` and `Singles` as on a `Number`, and truth values there are 1.0 and 0.0. Each loop goes on
until every lane is done, and no lane's result depends on another's. LLVM would work out a branch
ahead of its test, unless it calls a function that is marked `@rare`.
"""

# A mean up to about 32 is drawn by inversion, and a greater one by rejection. Each method first
# decides in singles, with a bound on its error. Only a close call is decided again in float64.
DRAWS = """
def binomial(n: Lanes, hazard: Lanes, key: Lanes) -> Lanes:
    # Of n people, each with the chance 1 - exp(-hazard).
    count = spread(0.0)
    if anyone(both(hazard >= 0.0, hazard <= 0.6931471805599453) == 0.0):
        count = any_binomial(n, hazard, key)
    else:
        count = minority(n, hazard, key)
    return count


@rare
def any_binomial(n: Lanes, hazard: Lanes, key: Lanes) -> Lanes:
    # If most leave, those who stay are drawn. Nobody leaves where nobody is, whatever the hazard.
    most = hazard > 0.6931471805599453
    count = minority(n, where(most, 0.0 - log(1.0 - exp(0.0 - hazard)), hazard), key)
    return where(either(n == 0.0, hazard >= -1e-12), where(most, n - count, count), nan)


def minority(n: Lanes, hazard: Lanes, key: Lanes) -> Lanes:
    # For a chance up to a half.
    total = n * hazard
    small = where(total <= 32.0, higher(total, 0.0), 0.0)
    count = spread(0.0)
    if anyone(small > 0.0):
        u = unit(random_bits(key, 0))
        odds = small_expm1(single(hazard))
        rough = invert_roughly(u, small, odds * (n + 1.0), odds)
        count = spread(rough)
        if anyone(rough < 0.0):
            count = where(count < 0.0, invert_binomial(u, small, n, hazard), count)
    if anyone(total > 32.0):
        large = reject_binomial(n, 0.0 - small_expm1(0.0 - hazard), total > 32.0, key)
        count = where(total > 32.0, large, count)
    return count


def exponential(key: Lanes, place: Index) -> Lanes:
    # In singles, so its chances are right to about 1e-7.
    return spread(0.0 - single_log((random_singles(key, place) + 0.5) * 4.656612873077393e-10))


def uniform(key: Lanes, place: Index) -> Lanes:
    # Independent of `exponential` with the same key. The factor is 2**-31.
    return (random_lanes(key, place) + 0.5) * 4.656612873077393e-10


def poisson(mean: Lanes, key: Lanes) -> Lanes:
    small = where(mean <= 32.0, higher(mean, 0.0), 0.0)
    count = spread(0.0)
    if anyone(small > 0.0):
        u = unit(random_bits(key, 0))
        count = spread(invert_roughly(u, small, small, 0.0))
        if anyone(count < 0.0):
            count = where(count < 0.0, invert(u, small, small, 0.0), count)
    if anyone(mean > 32.0):
        count = where(mean > 32.0, reject_poisson(mean, mean > 32.0, key), count)
    return where(both(mean >= -1e-12, mean < 1e15), count, nan)


@rare
def invert(u: Lanes, first: Lanes, a: Lanes, b: Lanes) -> Lanes:
    # By sequential search, where P(0) = exp(-first) and P(k) = P(k - 1) * (a / k - b).
    # The last 2e-13 of the tail is left out, or rounding could keep the search from ending.
    chance = exp(0.0 - first)
    left = u * 0.9999999999998 - chance
    count = spread(0.0)
    for k in rolled(1, 129):
        if not anyone(left > 0.0):
            break
        count = count + (left > 0.0)
        chance = where(left > 0.0, chance * (a / float(k) - b), 0.0)
        left = left - chance
    return count


@rare
def invert_binomial(u: Lanes, total: Lanes, n: Lanes, hazard: Lanes) -> Lanes:
    odds = small_expm1(hazard)
    return invert(u, total, (n + 1.0) * odds, odds)


def invert_roughly(u: Singles, first: Singles, a: Singles, b: Singles) -> Singles:
    # As `invert`, but -1 where u is so near a step that rounding may have decided.
    chance = rough_exp(0.0 - first)
    left = u - chance
    nearest = absolute(left)
    a = where(left > 0.0, a, 0.0)
    b = where(left > 0.0, b, 0.0)
    count = single(0.0)
    for turn in rolled(32):
        if not anyone(left > 0.0):
            break
        for i in range(1, 5):
            count = count + (left > 0.0)
            chance = chance * (a * reciprocal(4 * turn + i) - b)
            left = left - chance
            nearest = lower(nearest, absolute(left))
    return where(nearest < 4e-5, -1.0, count)


def reject_binomial(n: Lanes, p: Lanes, waiting: Singles, key: Lanes) -> Lanes:
    # BTRS: transformed rejection (Hormann, 1993), for p <= 1/2 and a mean over 10.
    mean = (n + 1.0) * p
    over_mean = 1.0 / single(mean)
    q = 1.0 - single(p)
    odds = p / q
    sd = sqrt(q * (n * p))
    # Fused by hand, since a hat that rounds otherwise in another kernel would give other draws.
    b = fused(2.53, sd, 1.15)
    a = fused(0.0248, b, fused(0.01, single(p), -0.0873))
    alpha = (2.83 + 5.1 / b) * sd
    to_mode = single(floor(mean) + 0.5 - mean)
    at_mode = to_mode * to_mode * (0.5 + 0.5 * odds) * over_mean
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        bits = random_bits(key, attempt)
        u = unit(bits) - 0.5
        over_edge = 1.0 / (0.5 - absolute(u))
        k = floor((spread(2.0 * a) * over_edge + spread(b)) * u + (n * p + 0.5))
        count = where(spread(waiting), k, count)
        # Accept if ln(height) <= ln(P(k) / P(mode)).
        height = alpha * second_unit(bits) / (single(over_edge) * over_edge * a + b)
        x = over_mean * (k + (0.5 - mean))
        gap = squeeze(rough_log(height) - at_mode, x, mean, odds)
        if anyone(both(waiting, gap == 0.0)):
            slope = spread(a) * over_edge * over_edge + spread(b)
            exact = binomial_gap(spread(alpha) * second_unit(bits) / slope, k, n, p)
            gap = where(gap == 0.0, exact, gap)
        waiting = both(waiting, gap > 0.0)
        if not anyone(waiting):
            break
    return count


@rare
def binomial_gap(height: Lanes, k: Lanes, n: Lanes, p: Lanes) -> Lanes:
    q = 1.0 - p
    mode = floor((n + 1.0) * p)
    of_k = log_factorial(k, n * p) + log_factorial(n - k, n * q)
    of_mode = log_factorial(mode, n * p) + log_factorial(n - mode, n * q)
    return where(both(k >= 0.0, k <= n), log(height) + of_k - of_mode, 1.0)


def reject_poisson(mean: Lanes, waiting: Singles, key: Lanes) -> Lanes:
    # PTRS: the same method for a Poisson distribution with a mean over 10 (Hormann, 1993).
    sd = sqrt(mean)
    b = 0.931 + 2.53 * sd
    a = -0.059 + 0.02483 * b
    alpha = (1.1239 + 1.1328 / (b - 3.4)) * 2.5066282746310002 * sd
    over_mean = 1.0 / single(mean)
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        bits = random_bits(key, attempt)
        u = unit(bits) - 0.5
        over_edge = 1.0 / (0.5 - absolute(u))
        k = floor((2.0 * a * over_edge + b) * u + (mean + 0.43))
        count = where(spread(waiting), k, count)
        # Accept if ln(height) <= ln(P(k) * sqrt(2 pi mean)).
        height = second_unit(bits) * alpha / (a * over_edge * over_edge + b)
        x = over_mean * (k + (0.5 - mean))
        gap = squeeze(rough_log(single(height)) - over_mean / 24.0, x, mean, 0.0)
        if anyone(both(waiting, gap == 0.0)):
            gap = where(gap == 0.0, poisson_gap(height, k, mean), gap)
        waiting = both(waiting, gap > 0.0)
        if not anyone(waiting):
            break
    return count


@rare
def poisson_gap(height: Lanes, k: Lanes, mean: Lanes) -> Lanes:
    return where(k >= 0.0, log(height) + log_factorial(k, mean), 1.0)


def squeeze(log_height: Singles, x: Singles, mean: Singles, odds: Singles) -> Singles:
    # Below 0 to accept, above 0 to reject, and 0 where only the exact test can tell.
    # -ln P(k) is a power series in x = (k + 1/2) / mean - 1, cut off with a bound on its rest.
    # It is convex, so beyond the series' reach it rises at least in proportion.
    near = lower(higher(x, -0.6), 0.6)
    cube = odds * odds * odds
    series = (1.0 + cube) * (1.0 / 12.0) - near * ((1.0 - cube * odds) * 0.05)
    series = (0.5 + 0.5 * odds) + near * (near * series - (1.0 - odds * odds) * (1.0 / 6.0))
    square = near * near
    fall = mean * square * series
    margin = mean * square * square * square * 0.2 + 0.002
    beyond = higher(absolute(x) * (1.0 / 0.6), 1.0)
    accepted = both(near == x, log_height + fall + margin < 0.0)
    return (log_height + (fall - margin) * beyond > 0.0) - accepted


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
