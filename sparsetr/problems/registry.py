"""The gallery's problems by name.

A builder takes keyword parameters, all with defaults. The first line of its docstring is the description.
"""

import difflib
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any

from sparsetr.problems import (
    control,
    diffusion,
    energies,
    imaging,
    inversion,
    membranes,
    meshes,
    solids,
    surface,
    tomography,
    topology,
    variants,
)
from sparsetr.problems.problem import Problem

BUILDERS: dict[str, Callable[..., Problem]] = {
    "torsion": membranes.torsion,
    "obstacle": membranes.obstacle,
    "bearing": membranes.bearing,
    "minimal_surface": surface.minimal_surface,
    "phase_field": membranes.phase_field,
    "obstacle_3d": diffusion.obstacle_3d,
    "unstructured": diffusion.unstructured,
    "composite": diffusion.composite,
    "anisotropic": diffusion.anisotropic,
    "elastic_contact": solids.elastic_contact,
    "plate": solids.plate,
    "triangles": meshes.triangles,
    "quadratic_triangles": meshes.quadratic_triangles,
    "tetrahedra": meshes.tetrahedra,
    "contact_3d": meshes.contact_3d,
    "deblurring": imaging.deblurring,
    "emission_tomography": tomography.emission_tomography,
    "total_variation": energies.total_variation,
    "p_laplace": energies.p_laplace,
    "poisson_control": control.poisson_control,
    "semilinear_control": control.semilinear_control,
    "coefficient_inversion": inversion.coefficient_inversion,
    "heat_control": control.heat_control,
    "topology": topology.topology,
    "conserved_phases": membranes.conserved_phases,
    "limited_control": control.limited_control,
    **variants.builders(),
}


def names() -> list[str]:
    """List the problems in the gallery.

    Returns
    -------
    list of str
        The names that `get` takes, with related problems side by side.
    """
    return list(BUILDERS)


def get(name: str, **parameters: Any) -> Problem:
    """Build a problem from the gallery.

    Parameters
    ----------
    name : str
        One of `names()`, in any letter case, and with hyphens for underscores if you like.
    **parameters
        Values in place of the defaults, which `parameters(name)` lists.

    Returns
    -------
    Problem
        A new problem, which shares nothing with any other.

    Raises
    ------
    ValueError
        If there is no such problem or parameter, or a value is of the wrong kind or out of range.
    """
    builder = _builder(name)
    defaults = _defaults(builder)
    for key in parameters:
        if key not in defaults:
            raise ValueError(f"{name} has no parameter {key!r}; it takes {', '.join(defaults)}")
    return builder(**{key: _like_default(key, value, defaults[key]) for key, value in parameters.items()})


def parameters(name: str) -> dict[str, Any]:
    """List the parameters of a problem.

    Parameters
    ----------
    name : str
        As in `get`.

    Returns
    -------
    dict
        The default of each parameter, by its name.
    """
    return _defaults(_builder(name))


def describe(name: str) -> str:
    """Say what a problem is.

    Parameters
    ----------
    name : str
        As in `get`.

    Returns
    -------
    str
        One line.
    """
    return (inspect.getdoc(_builder(name)) or "").partition("\n")[0]


def _builder(name: str) -> Callable[..., Problem]:
    key = str(name).lower().replace("-", "_")
    if key in BUILDERS:
        return BUILDERS[key]
    close = difflib.get_close_matches(key, BUILDERS)
    hint = f"did you mean {' or '.join(close)}?" if close else f"choose from {', '.join(BUILDERS)}"
    raise ValueError(f"the gallery has no problem named {name!r}; {hint}")


def _defaults(builder: Callable[..., Problem]) -> dict[str, Any]:
    return {key: parameter.default for key, parameter in inspect.signature(builder).parameters.items()}


def _like_default(key: str, value: Any, default: Any) -> Any:
    """Convert `value` to the type of `default`, if that is a number. The builder checks the range."""
    if type(default) not in (int, float):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number, not {value!r}")
    if isinstance(default, int) and value % 1:
        raise ValueError(f"{key} must be a whole number, not {value!r}")
    return type(default)(value)
