/* The `seir` lattice written by hand: the limit that the compiler is measured against.
 *
 * FLIGHT vectors of trajectories advance together, the time loop is split at the switch, the sums
 * for all values of tau stay in registers, and nothing is checked for validity.
 */
#include <stdint.h>

#define TAUS 10
#define MOST_DAYS 64

typedef double lanes __attribute__((vector_size(8 * WIDTH), aligned(8)));
typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
typedef float narrow __attribute__((vector_size(4 * WIDTH), aligned(4)));

#define EACH _Pragma("GCC unroll 8") for (int v = 0; v < FLIGHT; v++)
#define EACH_TAU _Pragma("GCC unroll 16") for (int j = 0; j < TAUS; j++)
#define AT(array, row) (*(lanes *)((array) + (row) * n + at + v * WIDTH))
#define STEP(rate)                                                                  \
    lanes a = rate[v] * (s[v] * i[v]), b = sigma[v] * e[v], c = gamma[v] * i[v];    \
    s[v] -= a, e[v] = e[v] - b + a, i[v] = i[v] - c + b, r[v] += c

/* points: [t_I, t_total, R0, I0, alpha][n]. errors: [tau][n]. finals: [S, E, I, R][n]. */
void seir(const double *points, const double *inverse_taus, const double *weights,
          const double *weighted, double population, int64_t n, int64_t change, int64_t last,
          int64_t horizon, float *errors, double *finals)
{
    for (int64_t start = 0; start < n; start += FLIGHT * WIDTH) {
        int64_t at = start + FLIGHT * WIDTH <= n ? start : n - FLIGHT * WIDTH;
        lanes s[FLIGHT], e[FLIGHT], i[FLIGHT], r[FLIGHT], ratio[MOST_DAYS][FLIGHT];
        lanes sigma[FLIGHT], gamma[FLIGHT], early[FLIGHT], late[FLIGHT];
        EACH {
            lanes latent = AT(points, 1) - AT(points, 0);
            sigma[v] = 1 / latent, gamma[v] = 1 / AT(points, 0);
            lanes beta = AT(points, 2) * gamma[v];
            early[v] = beta * (1 / population), late[v] = early[v] * AT(points, 4);
            i[v] = AT(points, 3), e[v] = beta * latent * i[v], r[v] = (lanes){0};
            s[v] = population - i[v] - e[v];
        }
        int64_t day = 1;
        for (; day <= change; day++)
            EACH { STEP(early); ratio[day][v] = weighted[day] / r[v]; }
        for (; day <= last; day++)
            EACH { STEP(late); ratio[day][v] = weighted[day] / r[v]; }
        for (; day <= horizon; day++)
            EACH { STEP(late); }
        EACH { AT(finals, 0) = s[v], AT(finals, 1) = e[v], AT(finals, 2) = i[v], AT(finals, 3) = r[v]; }
        for (int v = 0; v < FLIGHT; v++) {
            lanes sums[TAUS] = {0};
            for (day = 1; day <= last; day++)
                EACH_TAU {
                    lanes term = weights[day] - ratio[day][v] * inverse_taus[j];
                    sums[j] += (lanes)((bits)term & INT64_MAX);
                }
            EACH_TAU
                *(narrow *)(errors + j * n + at + v * WIDTH) = __builtin_convertvector(sums[j], narrow);
        }
    }
}
