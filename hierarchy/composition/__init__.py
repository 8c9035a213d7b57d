"""Hierarchical composition: a slow structure and its fast submodels become one reward model.

The method is time-scale decomposition. Each configuration of the structure, which says what is up,
has a submodel, and the submodel's steady-state measures become the reward rates of that
configuration's states.

- `compose` builds the `ComposedModel`. Start there.
- `resolver` calls the user's `configure`, and solves each distinct submodel once.
- `submodel` defines the protocol that a submodel follows.
- `flow_binding` checks a `Flow` against a plant, and evaluates it in each configuration.
- `shared_solutions` keeps the solutions of submodels for the length of a sweep or a simulation.
- `processing_noise` restores the variance that is lost by replacing a submodel with its mean.
- `error_propagation` carries the standard errors of simulated submodels into the results.
- `time_scale_separation` checks that the submodels settle quickly enough for the decomposition.
- `submodel_metadata` holds what a composed model needs for those last two steps.
- `shapley` attributes lost output to the components that are down.
"""
