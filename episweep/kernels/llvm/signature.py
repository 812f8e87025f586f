"""The arguments that every compiled kernel takes: flat arrays, and the sizes that index them.

points    parameters that differ between trajectories, [row, n]; see `codegen/arguments`
inner     parameters that only enter `observe`, [m, parameter]
fixed     the other parameters, N, and the inputs
table     the observations, as `table.make_table` lays them out
taps      the delays' weights, unless they may differ between lanes
history   room for the delays' past, and for those other weights
clock     room for costly functions of time alone
path      room for what the loss needs of each day, or for a filter's particles
scratch   room for arrays over strata
survivors sweep with a ceiling: 1 for each block whose results were stored, else 0
errors    sweep: [m, n]. windows: the least so far, [day, lane]. filter: [n]
results   sweep: state and outcomes at the horizon, [name, n]. windows: where each least error
          is, [day, lane]. trace: [day, state, n]. Each stratum of a name has a row. filter: the
          place of one line of particles, [day, block]

`first` and `last` are the first and the last fitted day. In a filter, `m` counts the particles.
"""

_READ = ("points", "inner", "fixed", "table", "taps")
_ROOM = ("history", "clock", "path", "scratch")
ARRAYS = (*_READ, *_ROOM, "survivors", "errors", "results")
SIZES = ("n", "m", "first", "last", "horizon")

# A kernel that also gives gradients takes these after the others.
#
# tape      room for what the way back needs: `capacity` values, and one push more
# taped     the most values that a block has pushed; beyond `capacity`, there is no gradient
# d_points  the gradient, shaped as `points`
# d_errors  1 for each point
# d_…       zeros, shaped as that array
ADJOINT_ROOM = ("history", "path", "scratch")
GRADIENT_ARRAYS = ("tape", "taped", "d_points", "d_errors", *(f"d_{x}" for x in ADJOINT_ROOM))
GRADIENT_SIZES = ("capacity",)
