"""The three ways in which an analysis can refuse."""


class ModelError(ValueError):
    """The input is wrong. The message names the culprit and the remedy."""

    __module__ = "hierarchy"


class TooLargeError(RuntimeError):
    """The model is past a stated size limit. The message says what to do instead."""

    __module__ = "hierarchy"


class ConvergenceError(RuntimeError):
    """A solver missed its tolerance."""

    __module__ = "hierarchy"


class InputTooLargeError(TooLargeError, ModelError):
    """A file or an expression is past its limit, which is also a way of being bad input."""
