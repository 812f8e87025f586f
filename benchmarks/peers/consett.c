// A scalar bootstrap filter for the Consett model, as a careful C programmer would write it:
// xoshiro256+, binomial draws by inversion or by BTRS, and all that is constant hoisted.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

typedef struct { uint64_t s[4]; } Generator;
typedef struct { int32_t s, i; } Particle;

static inline double uniform(Generator *g) {
    uint64_t *s = g->s, result = s[0] + s[3], t = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= t;
    s[3] = s[3] << 45 | s[3] >> 19;
    return (result >> 11) * 0x1p-53;
}

static double inverses[128];

static inline double stirling_rest(double k) {
    double over = 1 / (k + 1), square = over * over;
    return over * (1.0 / 12 - square * (1.0 / 360 - square / 1260));
}

// The chance is 1 - exp(-hazard), at most a half here, and its odds are expm1(hazard).
static inline int32_t binomial(Generator *g, int32_t n, double hazard, double odds) {
    if (n * hazard < INVERT_BELOW) {
        double chance = exp(-n * hazard), left = uniform(g) - chance, a = (n + 1) * odds;
        int32_t k = 0;
        while (left > 0 && k < n && k < 127) left -= chance *= a * inverses[++k] - odds;
        return k;
    }
    double q = 1 / (1 + odds), p = odds * q, sd = sqrt(n * p * q), b = 1.15 + 2.53 * sd;
    double a = -0.0873 + 0.0248 * b + 0.01 * p, centre = n * p + 0.5, sure = 0.92 - 4.2 / b;
    for (;;) {
        double u = uniform(g) - 0.5, v = uniform(g), edge = 0.5 - fabs(u);
        double k = floor((2 * a / edge + b) * u + centre);
        if (edge >= 0.07 && v <= sure) return k;
        if (k < 0 || k > n) continue;
        double m = floor((n + 1) * p), height = v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b);
        double bound = (m + 0.5) * log((m + 1) / (odds * (n - m + 1)))
            + (n + 1) * log((n - m + 1) / (n - k + 1))
            + (k + 0.5) * log(odds * (n - k + 1) / (k + 1))
            + stirling_rest(m) + stirling_rest(n - m) - stirling_rest(k) - stirling_rest(n - k);
        if (log(height) <= bound) return k;
    }
}

// -ln L of weekly reports, with a step of one day.
double consett(double beta, double mu, double rho, double eta, double people, double dispersion,
              const double *reports, int64_t weeks, int64_t count, uint64_t seed) {
    Generator g = {{seed, 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB}};
    for (int i = 0; i < 20; i++) uniform(&g);
    for (int k = 1; k < 128; k++) inverses[k] = 1.0 / k;
    Particle *now = malloc(count * sizeof *now), *next = malloc(count * sizeof *next);
    double *weights = malloc(count * sizeof *weights), error = 0;
    double infection = beta / 7 / people, recovery = mu / 7, odds = expm1(recovery);
    for (int64_t j = 0; j < count; j++) now[j] = (Particle){rint(eta * people), 1};

    for (int64_t week = 0; week < weeks; week++) {
        double y = reports[week], k = dispersion, total = 0;
        double of_report = lgamma(y + k) - lgamma(k) - lgamma(y + 1) + k * log(k);
        for (int64_t j = 0; j < count; j++) {
            int32_t s = now[j].s, i = now[j].i, recovered = 0;
            for (int day = 0; day < 7 && i; day++) {
                double hazard = infection * i;
                int32_t in = binomial(&g, s, hazard, expm1(hazard));
                int32_t out = binomial(&g, i, recovery, odds);
                s -= in, i += in - out, recovered += out;
            }
            now[j] = (Particle){s, i};
            double mean = rho * recovered;
            total += exp(of_report + (y ? y * log(mean) : 0) - (k + y) * log(k + mean));
            weights[j] = total;
        }
        error -= log(total / count);
        double step = total / count, position = uniform(&g) * step;
        for (int64_t j = 0, from = 0; j < count; j++, position += step) {
            while (weights[from] < position && from < count - 1) from++;
            next[j] = now[from];
        }
        Particle *old = now;
        now = next, next = old;
    }
    free(now), free(next), free(weights);
    return error;
}
