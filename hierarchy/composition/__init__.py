"""Hierarchical composition: a slow structure and its fast submodels become one reward model.

The method is time-scale decomposition. Each configuration of the structure, which says what is up,
has a submodel, and the submodel's steady-state measures become the reward rates of that
configuration's states.

- `compose` builds the model. Start there.
- `composed_model` is that model, in which each measure is a reward.
- `resolver` calls the user's `configure`, and solves each distinct submodel once.
- `submodel` defines the protocol that a submodel follows.
- `flow_binding` checks a `Flow` against a plant, and evaluates it in each configuration.
- `shared_solutions` keeps the solutions of submodels for the length of a sweep or a simulation.
- `processing_noise` restores the variance that is lost by replacing a submodel with its mean.
- `error_propagation` carries the standard errors of simulated submodels into the results.
- `time_scale_separation` checks that the submodels settle quickly enough for the decomposition.
- `submodel_metadata` holds what a composed model needs for those last two steps.
- `shapley` attributes lost output to the components that are down.

The modules share these terms:

- `configure` is the user's function from a configuration, an `Up`, to its submodel or its measures.
- *Measures* are a submodel's long-run results by name, such as "throughput". None stands for a
  configuration in which the plant is down.
- A *component* is a number of identical units, and an *element* is one machine with a Markov chain
  of its own and a performance in each state. A *column* is one of either, in one copy of its group.
- A *bound flow*, or `binding`, is a `Flow` together with the plant whose components it names.
- The *variance rate* is the limit of Var(output by t) / t.
- A *digest* is the hash by which a sweep's store or the cache on disk recognises an object.
"""
