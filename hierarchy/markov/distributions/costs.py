"""The costs and the budgets by which the methods for distributions are chosen and refined.

All are in the unit of `cost_model`, which is one multiplication of a sparse matrix-vector product.
"""

# What some operations cost.
EXACT_SLOWDOWN = 2  # The exact methods wait on memory, so each multiplication takes this long.
FOURIER_TERM = 30  # adding one Fourier term at one amount, with the sums that estimate the error
RAY_POINT_OVERHEAD = 3e6  # the Python around one point of the inversion along rays

# Up to these costs, the exact method is used without comparing it with the others.
INSTANT_SERICOLA = 2e8
INSTANT_ENUMERATION = 5e9

# Fourier inversion, whose cost is only a guess, is tried before the exact method only if that costs
# more than QUICK. Before rays the threshold is SLOW, because the support windows of their chains
# are expensive. If the alternative costs more than SLOW, Fourier inversion may accept a larger
# error.
QUICK = 2e9
SLOW = 2e10

# Without a stated tolerance, a method spends about this much on reaching its target error before it
# accepts a larger one.
FOURIER_REFINEMENT = 4e9
RAY_REFINEMENT = 1e9  # for each point
TIMETABLE_REFINEMENT = 1e9

# Past these costs, a method is not used.
MAX_IMPULSE_LATTICE = 1e11
MAX_COMPLETION_TRANSFORM = 3e10
