"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """The problem cannot be solved as stated. Raised on all ranks together.

    The message starts with the problem-file key at fault, and says how to mend it.
    """


class UndefinedGoalError(InputError):
    """A goal is not finite at a computed solution, which may be too coarse for it."""


class SolverError(RuntimeError):
    """A numerical step failed. Raised on all ranks together."""
