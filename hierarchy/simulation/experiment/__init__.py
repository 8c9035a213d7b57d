"""The experiment layer: how many runs are made, and what is estimated from them.

`model` turns a plant and its `configure` into tables, after the checks of `arguments`. `blocks`
runs some replications of it, and `workers` spreads such blocks over the cores. The compiled part is
`replication`, with `observations` and `stalls`. `configuration_cache` solves the configurations
that a run meets, and `event_rewards` sets up rewards that count events.

`sample` holds the runs so far, and `stopping_rule` adds runs until they are precise enough.
`estimators` gives means and quantiles with standard errors, `datasets` arranges them as the `query`
asks, and `submodel_errors` adds the errors of simulated submodels. `per_part` estimates averages
over the parts made. `common_random_numbers` compares variants of one plant. `runner` puts these
together for `simulate` and `forecast`.

Stated errors allow for rare events. `outages` lists those of the model, and `outage_losses` says
what they can cost. `rare_events` has the method, and `allowances` applies it to each result.

`steady_state` serves questions about the long run. It takes a first warm-up from `warm_up`, checks
it in a `window_sample`, and reports `long_run_estimates`. `long_run` adapts it to a `Subsystem`.

The modules share these terms, besides those of `hierarchy.simulation`.

- A *run* is one replication, and a *block* is the runs that a worker makes in one call.
- The *reward* is what a run accumulates: its output, its uptime or a count of events.
- A *lot* is an amount of reward whose completion time is asked for.
- An *observation* is what a run records at a time that is asked for.
- *Processing noise* is the randomness of the output within one configuration.
- An *outage* is a time in which a unit is down. An *allowance* is the variance that rare outages
  could add to a result.
- *Operating time* counts only the hours on shift. *Work* is a cost, counted in multiplications.
- A *stall* is a stretch of a run without any output.
"""
