"""Functions that a kernel may call: exact random draws, and a filter's resampling.

`translation` compiles this text like a kernel's own source. Arithmetic and comparisons work on
`Lanes` as on a `Number`, and truth values there are 1.0 and 0.0. Each loop goes on until every lane
is done, and no lane's result depends on another's.
"""

# A mean up to 50 is drawn by inversion, and a greater one by rejection.
DRAWS = """
def uniform(stream: Lanes, counter: Number, attempt: Number) -> Lanes:
    return unit(hashed(stream, hashed(counter, attempt)))


def binomial(n: Lanes, hazard: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # Of n people, each with the chance 1 - exp(-hazard). Nobody leaves where nobody is.
    hazard = where(n == 0.0, 0.0, hazard)
    sound = both(both(n >= 0.0, n < inf), hazard >= 0.0)
    # If many leave, and most do, those who stay are drawn.
    mirrored = both(n * hazard > 50.0, hazard > 0.6931471805599453)
    if anyone(mirrored):
        hazard = where(mirrored, 0.0 - log(1.0 - exp(0.0 - hazard)), hazard)
    total = where(sound, n * hazard, 0.0)
    count = spread(0.0)
    if anyone(total > 0.0):
        odds = expm1(hazard)
        large = total > 50.0
        if anyone(both(total > 0.0, total <= 50.0)):
            count = invert(where(large, 0.0, total), (n + 1.0) * odds, odds, stream, counter)
        if anyone(large):
            count = where(large, reject_binomial(n, odds, large, stream, counter), count)
    return where(sound, where(mirrored, n - count, count), nan)


def poisson(mean: Lanes, stream: Lanes, counter: Number) -> Lanes:
    sound = both(mean >= 0.0, mean < 1e15)
    large = both(sound, mean > 50.0)
    small = where(both(sound, mean <= 50.0), mean, 0.0)
    count = spread(0.0)
    if anyone(small > 0.0):
        count = invert(small, small, spread(0.0), stream, counter)
    if anyone(large):
        count = where(large, reject_poisson(mean, large, stream, counter), count)
    return where(sound, count, nan)


def invert(first: Lanes, a: Lanes, b: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # By sequential search, where P(0) = exp(-first) and P(k) = P(k - 1) * (a / k - b).
    # The last 2e-13 of the tail is left out, or rounding could keep the search from ending.
    chance = exp(0.0 - first)
    left = uniform(stream, counter, 0.0) * 0.9999999999998 - chance
    count = spread(0.0)
    for turn in rolled(100):
        if not anyone(left > 0.0):
            break
        for i in range(1, 3):
            beyond = left > 0.0
            count = count + beyond
            chance = chance * higher(a * (1.0 / float(2 * turn + i)) - b, 0.0)
            left = left - chance
    return count


def reject_binomial(n: Lanes, odds: Lanes, waiting: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # BTRS: transformed rejection with squeeze (Hormann, 1993), for p <= 1/2 and a mean over 10.
    q = 1.0 / (1.0 + odds)
    p = odds * q
    sd = sqrt(n * p * q)
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    over_b = 1.0 / b
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        u = uniform(stream, counter, float(2 * attempt)) - 0.5
        v = uniform(stream, counter, float(2 * attempt + 1))
        edge = 0.5 - absolute(u)
        over_edge = 1.0 / edge
        k = floor((2.0 * a * over_edge + b) * u + n * p + 0.5)
        count = where(waiting, k, count)
        waiting = both(waiting, either(edge < 0.07, v > 0.92 - 4.2 * over_b))
        if anyone(waiting):
            # The hat's height against P(k) / P(mode), which Stirling's series gives.
            height = v * (2.83 + 5.1 * over_b) * sd / (a * over_edge * over_edge + b)
            bound = log_binomial(k, n, p, q) - log_binomial(floor((n + 1.0) * p), n, p, q)
            accepted = both(both(k >= 0.0, k <= n), log(height) <= bound)
            waiting = both(waiting, accepted == 0.0)
        if not anyone(waiting):
            break
    return count


def log_binomial(k: Lanes, n: Lanes, p: Lanes, q: Lanes) -> Lanes:
    # ln P(k), but for a term that is the same for every k.
    return 0.0 - log_factorial(k, n * p) - log_factorial(n - k, n * q)


def log_factorial(k: Lanes, mean: Lanes) -> Lanes:
    # ln(k! / mean**k) less (ln(2 pi mean) / 2 - mean), in a form in which little cancels.
    z = k + 1.0
    over = 1.0 / z
    series = over * (1.0 / 12.0 - over * over * (1.0 / 360.0 - over * over * (1.0 / 1260.0)))
    return (k + 0.5) * log(z / mean) + (mean - z) + series


def reject_poisson(mean: Lanes, waiting: Lanes, stream: Lanes, counter: Number) -> Lanes:
    # PTRS: the same method for a Poisson distribution with a mean over 10 (Hormann, 1993).
    sd = sqrt(mean)
    b = 0.931 + 2.53 * sd
    a = -0.059 + 0.02483 * b
    count = spread(0.0)
    for attempt in rolled(1, 1000):
        u = uniform(stream, counter, float(2 * attempt)) - 0.5
        v = uniform(stream, counter, float(2 * attempt + 1))
        edge = 0.5 - absolute(u)
        k = floor((2.0 * a / edge + b) * u + mean + 0.43)
        count = where(waiting, k, count)
        waiting = both(waiting, either(edge < 0.07, v > 0.9277 - 3.6224 / (b - 2.0)))
        if anyone(waiting):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            below = log(height * 2.5066282746310002 * sd) <= 0.0 - log_factorial(k, mean)
            waiting = both(waiting, both(k >= 0.0, below) == 0.0)
        if not anyone(waiting):
            break
    return count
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
