"""Design studies: one function over many points, in parallel, and safe against interruption.

Start with `sweep`. It takes its points from `grid`, keeps finished ones in `store`, and has
`assembly` join their results into one Dataset.
"""
