/* Nothing but multiply-adds, in so many independent chains that none waits for its last result. */
#include <stdint.h>

#define CHAINS 12
#define EACH _Pragma("GCC unroll 16") for (int i = 0; i < CHAINS; i++)

typedef double lanes __attribute__((vector_size(8 * WIDTH)));

double peak(int64_t turns, double factor, double term)
{
    lanes x[CHAINS], total = {0};
    EACH x[i] = total + (double)i;
    for (int64_t turn = 0; turn < turns; turn++)
        EACH x[i] = x[i] * factor + term;
    EACH total += x[i];
    double sum = 0;
    for (int lane = 0; lane < WIDTH; lane++)
        sum += total[lane];
    return sum;
}
