"""`sensitivity`. Start there; `exact` takes derivatives by the adjoint, and `paired` from runs."""
