"""`sensitivity`. Start there; `exact` takes derivatives by the adjoint, or on a timetable by
`differences`, and `paired` from runs."""
