"""Choosing one array in a file that holds several."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

# What each argument is called in the command's usage, and in MATLAB's `quadprog`.
USUAL_NAMES = {"H": ("H",), "c": ("c", "f"), "--lower": ("lower", "lb"), "--upper": ("upper", "ub"), "--x0": ("x0",)}


def split_variable(text: str) -> tuple[str, str | None]:
    """Return the two parts of FILE:NAME, unless there is a file with that whole name."""
    match = re.fullmatch(r"(.+):([A-Za-z_][\w.]*)", text)
    if match and not os.path.exists(text) and os.path.isfile(os.path.expanduser(match[1])):
        return os.path.expanduser(match[1]), match[2]
    return os.path.expanduser(text), None


@dataclass(frozen=True)
class Wanted:
    """A file, the variable that the user has named in it if any, and the key of `USUAL_NAMES` that it is for."""

    path: str
    variable: str | None
    role: str

    @classmethod
    def of(cls, text: str, role: str) -> "Wanted":
        return cls(*split_variable(text), role)

    def among(self, names: Sequence[str]) -> str:
        """Return the name of the variable to read, among those of the file."""
        listed = ", ".join(names)
        if not names:
            raise ValueError(f"{self.path} holds no arrays")
        if self.variable is not None:
            if self.variable not in names:
                raise ValueError(f"{self.path} has no array named {self.variable}; it holds {listed}")
            return self.variable
        usual = [name for name in names if name in USUAL_NAMES.get(self.role, ()) or len(names) == 1]
        if len(usual) != 1:
            raise ValueError(f"{self.path} holds several arrays ({listed}); name the one you mean as {self.path}:NAME")
        return usual[0]

    def among_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        """Do the same for the matrices and vectors of a linear system, whose only matrix is H and only vector is c."""
        fitting = [name for name, shape in shapes.items() if len(shape) == {"H": 2, "c": 1}.get(self.role)]
        # A vector that is named as a bound or as the start is not c.
        for_another = {name for role, names in USUAL_NAMES.items() if role != self.role for name in names}
        if self.variable is None and len(fitting) == 1 and fitting[0] not in for_another:
            return fitting[0]
        return self.among(list(shapes))

    def require_unnamed(self) -> None:
        """Raise an error if a variable was named, for a format that has no variables."""
        if self.variable is not None:
            raise ValueError(f"{self.path} holds no named arrays, so leave out :{self.variable}")
