"""Linear systems of a CTMC: stationary distributions, occupancy times and Poisson's equation.

Start with `solver`, which chooses among the methods. `method` defines their common interface.

- `direct` solves by GTH elimination. The factors come from `gth_elimination` within the matrix's
  envelope, from `multifrontal` elimination in the order of a `nested_dissection`, or from
  `extended_range` arithmetic when doubles would overflow.
- `iterative` accelerates a `fixed_point` iteration with BiCGSTAB, from `krylov`. One step is a
  `gauss_seidel` sweep and an `aggregation` of the nearly completely decomposable `ncd_blocks`.
- `sparse_lu` uses SuperLU for repeated solves with an absorbing chain.

`lumping` reduces a chain exactly. `shifted_systems` solves the systems of an implicit time step.
`complex_systems` solves the many systems of a transform, which share one `fill_pattern`.
`serial_blas` keeps dense products reproducible.
"""
