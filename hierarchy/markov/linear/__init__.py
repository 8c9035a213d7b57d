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

The modules share these terms.

- Q is the generator. A state's *leak* is its rate of leaving the chain for good, and a chain
  without any is *closed*.
- A *forward* system is x (-Q) = b, for a row vector x. A *backward* system is -Q x = b.
- The *envelope* of a matrix is the band of varying width around its diagonal that holds all its
  entries, and so its LU factors.
- A *sweep* is one step of the Gauss-Seidel iteration, and a *mode* is one of its eigenvectors.
- *Work* and *cost* count multiplications, as in `cost_model`.
"""
