"""The exception that a user's callback raises to have a point rejected."""


class EvaluationError(Exception):
    """Raise this from a callback that cannot be evaluated at the point it was given.

    At a trial point the solver rejects the step, shrinks the trust region and goes on, as it does for a
    NaN or an infinity. At the start there is no point to fall back on, so it raises `ValueError`.
    """
