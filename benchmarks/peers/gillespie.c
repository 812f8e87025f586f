/* An SIR epidemic by Gillespie's direct method, as a careful programmer would write it. */
#include <math.h>
#include <stdint.h>

static uint64_t s[4];

/* xoshiro256+, for a number strictly between 0 and 1. */
static inline double uniform(void) {
    const uint64_t result = s[0] + s[3], t = s[1] << 17;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= t;
    s[3] = (s[3] << 45) | (s[3] >> 19);
    return ((int64_t)(result >> 12) + 0.5) * 0x1p-52;
}

/* Writes each epidemic's final size. One ends at the horizon, or when nobody is infected. */
void gillespie(double beta, double gamma, double people, double first, double horizon,
               int64_t runs, double *sizes) {
    for (int i = 0; i < 4; i++) s[i] = 0x9E3779B97F4A7C15u * (i + 1);
    const double contact = beta / people;
    for (int64_t run = 0; run < runs; run++) {
        double susceptible = people - first, infected = first, time = 0;
        while (infected > 0) {
            const double infections = contact * susceptible * infected;
            const double total = infections + gamma * infected;
            time -= log(uniform()) / total;
            if (time > horizon) break;
            const double is_infection = uniform() * total < infections;
            susceptible -= is_infection;
            infected += 2 * is_infection - 1;
        }
        sizes[run] = people - susceptible;
    }
}
