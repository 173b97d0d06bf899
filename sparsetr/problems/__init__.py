"""A gallery of bound-constrained problems, each at any size.

>>> from sparsetr import problems
>>> problems.get("torsion", grid=50).solve().success
True
"""

from sparsetr.problems.problem import Problem
from sparsetr.problems.registry import describe, get, names, parameters

__all__ = ["Problem", "describe", "get", "names", "parameters"]
