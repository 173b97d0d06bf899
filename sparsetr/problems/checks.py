"""Range checks on the parameters of gallery problems."""


def require_at_least(name: str, value: float, least: float) -> None:
    """Raise ValueError if the parameter `name` is below `least`."""
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def require_positive(name: str, value: float) -> None:
    """Raise ValueError unless the parameter `name` is above zero."""
    if value <= 0:
        raise ValueError(f"{name} must be positive, not {value}")


def require_multiple(name: str, value: int, factor: int) -> None:
    """Raise ValueError unless the parameter `name` is a multiple of `factor`."""
    if value % factor:
        raise ValueError(f"{name} must be a multiple of {factor}, not {value}")
