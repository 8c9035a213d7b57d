"""The costs and the budgets by which the methods for distributions are chosen and refined.

All are rough calibrations in the unit of `cost_model`, which is one multiplication of a sparse
matrix-vector product. `distribution_solver` makes the choice among the methods.
"""

EXACT_SLOWDOWN = 2  # Memory access makes a multiplication of an exact method this much slower.
FOURIER_TERM = 30  # adding one Fourier term at one amount, with the sums that estimate the error
RAY_POINT_OVERHEAD = 3e6  # the Python around one point of the inversion along rays

# Up to these costs, the exact method is used without comparing it with the others.
INSTANT_SERICOLA = 2e8
INSTANT_ENUMERATION = 5e9

# The cost of Fourier inversion is only a guess, so it is tried first only if the cheapest
# alternative is expensive. The exact method must cost more than QUICK. Inversion along rays must
# cost more than SLOW, because on the chains that suit rays even the support window, which Fourier
# inversion finds first, is expensive. If the alternative costs more than SLOW, Fourier inversion
# may accept a larger error.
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
