"""The errors and warnings that pyrqpd raises."""


class DataError(ValueError):
    """The data cannot support the model as it is written."""


class CheckpointError(ValueError):
    """A checkpoint file is unreadable or belongs to another computation."""


class PyrqpdWarning(UserWarning):
    """Base class of every warning from pyrqpd."""

    #: The caution's stable code, which also ends the message.
    code: str = ""


class ConvergenceWarning(PyrqpdWarning):
    """The solver stopped before it reached the optimum."""


class ModelWarning(PyrqpdWarning):
    """The model was fitted as asked, but probably does not mean what was intended."""


class DataWarning(PyrqpdWarning):
    """The data were used as given, but look mistaken."""
