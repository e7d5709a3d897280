"""The errors and warnings that pyrqpd raises."""

import warnings
from inspect import currentframe


class DataError(ValueError):
    """The data cannot support the model as it is written."""


class CheckpointError(ValueError):
    """A checkpoint file is unreadable or belongs to another computation."""


class PyrqpdWarning(UserWarning):
    """Base class of every warning from pyrqpd."""


class ConvergenceWarning(PyrqpdWarning):
    """The solver stopped before it reached the optimum."""


class ModelWarning(PyrqpdWarning):
    """The model was fitted as asked, but probably does not mean what was intended."""


class DataWarning(PyrqpdWarning):
    """The data were used as given, but look mistaken."""


def warn(message: str, category: type[PyrqpdWarning]) -> None:
    """Issue a warning that points at the first line outside this package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "pyrqpd":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
