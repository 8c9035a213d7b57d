"""The exceptions for bad input, for a size past its limit, and for a missed tolerance."""

# The end of a sentence that offers simulation as a remedy when the exact engine cannot answer.
OR_SIMULATE = 'or simulate the plant: hy.forecast(plant, configure, time=..., method="simulation").'


class ModelError(ValueError):
    """The input is invalid. The message names the object at fault and the remedy.

    Examples
    --------
    >>> import hierarchy as hy
    >>> hy.Fixed(-2)
    Traceback (most recent call last):
        ...
    hierarchy.ModelError: Fixed: duration must be positive and finite, got -2.
    """

    __module__ = "hierarchy"


class TooLargeError(RuntimeError):
    """The model is past a stated size limit. The message says what to do instead.

    `limits` lists the limits and changes them. An error about the size of a file, a table or an
    expression is also a `ModelError`.

    Examples
    --------
    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("loom", mttf=90, mttr=10, count=100)])
    >>> with hy.limits(states=50):
    ...     plant.unfold()  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    hierarchy.TooLargeError: The plant needs 101 states; the limit `states` is 50. ...
    """

    __module__ = "hierarchy"


class ConvergenceError(RuntimeError):
    """A solver missed its tolerance, or a simulated run showed no sign of ending.

    Examples
    --------
    This plant fails and is repaired for ever, but makes nothing towards its lot.

    >>> import hierarchy as hy
    >>> plant = hy.Plant([hy.Component("press", mttf=9, mttr=1)])
    >>> hy.simulate(plant, lambda up: None, time=1, lot=1, runs=2, seed=1)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    hierarchy.ConvergenceError: A run went a million events without any output, ...
    """

    __module__ = "hierarchy"


class InputTooLargeError(TooLargeError, ModelError):
    """A file or an expression is past its size limit, and is therefore also invalid input."""
