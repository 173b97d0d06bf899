"""The stopping test, as a pure function of scalars, and the ways in which a run can end."""
