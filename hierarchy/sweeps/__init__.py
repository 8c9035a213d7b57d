"""Design studies: one function over many points, in parallel, and safe against interruption."""
