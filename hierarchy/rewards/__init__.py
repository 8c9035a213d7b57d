"""A Markov chain that earns rewards, and the questions that can be put to it.

Start with `model`; `discrete` is its twin in slots. A model holds a `process`: a chain, its start
and its rewards. Each method wraps that in a `question`, and hands it to one of the `analyses/`.
`timing` relates the chain's clock to the calendar. `calls` can be put to another model, and
`refusals` speak of the user's question.
"""
