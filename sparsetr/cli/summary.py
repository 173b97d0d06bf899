"""A result as a record for programs and as a few lines for people."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sparsetr.cli.task import Task


def result_record(task: Task, result: OptimizeResult, seconds: float) -> dict[str, Any]:
    """Return the result's scalar fields under their own names, with those of the problem and the run."""
    scalars = {name: value for name, value in result.items() if np.isscalar(value)}
    return {
        "problem": task.name,
        "parameters": task.parameters,
        "n": task.size,
        **scalars,
        "status": int(result.status),
        "status_name": result.status.name,
        "n_active_lower": int(np.count_nonzero(result.active_mask < 0)),
        "n_active_upper": int(np.count_nonzero(result.active_mask > 0)),
        "seconds": seconds,
    }


def summary_text(record: dict[str, Any], written: dict[str, str]) -> str:
    """Return the summary of `record`, and of the files `written`, by what they hold."""
    lower, upper = record["n_active_lower"], record["n_active_upper"]
    rows = {
        "status": record["status_name"].lower().replace("_", " "),
        "message": record["message"],
        "f": f"{record['fun']:#.15g}",
        "optimality": f"{record['optimality']:.2e}",
        **({"constraints": f"violated by {record['constr_violation']:.2e}"} if "constr_violation" in record else {}),
        "variables": f"{record['n']:,}: {lower:,} at a lower bound, {upper:,} at an upper bound",
        "iterations": f"{record['nit']}, with {record['cg_niter']} of conjugate gradients",
        "evaluations": f"{record['nfev']} f, {record['njev']} gradient, {record['nhev']} Hessian",
        **(
            {"simulations": f"{record['simulations']}, the best in {record['best_folder']}"}
            if "simulations" in record
            else {}
        ),
        "method": f"subproblem {record['subproblem']}, preconditioner {record['preconditioner']}",
        "time": f"{record['seconds']:.2f} s",
        **written,
    }
    return "\n".join(f"{label:<12} {text}" for label, text in rows.items())
