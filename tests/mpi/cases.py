"""What the ranks run: `mpiexec -n 2 python cases.py FOLDER` saves each rank's outcome of every case."""

import contextlib
import io
import itertools
import pickle
import sys
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from mpi.model import Model

import sparsetr

METHODS = {
    "hessp": lambda m: {"hessp": m.hessp},
    "operator": lambda m: {"hess": m.hess},
    "gradient": lambda m: {},
    "paired": lambda m: {"fun": lambda x: (m.fun(x), m.jac(x)), "jac": True, "hessp": m.hessp},
    "blocks": lambda m: {"hessp": m.hessp, "hess_approx": m.hess_approx},
    "dense_blocks": lambda m: {"hessp": m.hessp, "hess_approx": m.K[m.own, m.own].toarray()},
    "amg": lambda m: {"hessp": m.hessp, "hess_approx": m.hess_approx, "preconditioner": "amg"},
    "jacobi": lambda m: {"hess_approx": m.K[m.own, m.own], "preconditioner": "jacobi"},
    "user": lambda m: {"hessp": m.hessp, "preconditioner": m.preconditioner},
    "metric": lambda m: {"hessp": m.hessp, "metric": np.linspace(0.5, 2, m.n)[m.own]},
    "stateful": lambda m: {"hessp": m.hessp, "stateful": True, "initial_radius": 10.0},
    "stateful_gradient": lambda m: {"stateful": True},
    "steihaug": lambda m: {"hessp": m.hessp, "subproblem": "steihaug", "initial_radius": 0.1},
}
LAYOUTS = ("uneven", "first_empty", "last_empty", "fixed")
SOLVES = [(method, "uneven") for method in METHODS]
SOLVES += itertools.product(("hessp", "blocks"), LAYOUTS[1:])
SOLVES += [(method, "first_empty") for method in ("gradient", "dense_blocks", "amg")] + [("user", "fixed")]
SEQUENCES = [("gradient", "first_empty"), ("hessp", "fixed"), ("amg", "uneven")]
SADDLES = ("hessp", "gradient", "blocks")
# Each callback, and a method that uses it.
CALLBACKS = {
    "fun": "user",
    "jac": "user",
    "hessp": "hessp",
    "hess": "operator",
    "matvec": "operator",
    "hess_approx": "blocks",
    "preconditioner": "user",
    "inverse": "user",
    "callback": "hessp",
}
RECOVERABLE_FAULTS = [(name, "evaluation") for name in CALLBACKS if name != "callback"]
RECOVERABLE_FAULTS += [(name, "nan") for name in ("fun", "jac", "hessp", "matvec", "hess_approx", "inverse")]
MISSHAPEN = [name for name in CALLBACKS if name not in ("callback", "matvec")]
# Options for the last rank alone, and a part of the message.
BAD_INPUT = {
    "x0": (lambda m: {"x0": m.x0[m.own] * np.nan}, "x0[0] = nan"),
    "bounds": (lambda m: {"bounds": (1.0, -1.0)}, "lower[0] = 1.0 is above"),
    "metric": (lambda m: {"metric": -1.0}, "metric[0]"),
    "jac": (lambda m: {"jac": "exact"}, "jac"),
    "hess_approx": (lambda m: {"hess_approx": sp.identity(99)}, "hess_approx: expected shape"),
    "checkpoint": (lambda m: {"checkpoint": "missing/state.npz"}, "checkpoint:"),
}
DIFFERING = {"tol": 1e-3, "maxiter": 3, "stateful": True, "preconditioner": "none", "hessp": None}
REFUSED = {
    "subproblem='exact'": lambda m: {"hess": m.hess, "subproblem": "exact"},
    "jac:": lambda m: {"jac": None},
    "hess_sparsity": lambda m: {"hess_sparsity": m.K[m.own, m.own]},
    "preconditioner='amg'": lambda m: {"hessp": m.hessp, "preconditioner": "amg"},
    "preconditioner='direct'": lambda m: {"hess": m.hess, "preconditioner": "direct"},
    "hess:": lambda m: {"hess": m.hess_approx},
}


class Unsendable(OSError):
    """An exception that pickle refuses."""

    def __init__(self):
        super().__init__("the model broke")
        self.lock = threading.Lock()


def is_last(comm):
    return comm.rank == comm.size - 1


def solve(comm, method, layout="uneven", **model):
    m = Model(comm, layout, **model)
    return m.solve(**METHODS[method](m))


def saddle(comm, method):
    return solve(comm, method, saddle=True)


def mixed_blocks(comm):
    """The last rank's block is large enough for multigrid, and the others are factorised."""
    return solve(comm, "blocks", shape=(40, 50))


def sequence(comm, method, layout):
    """A solve, one with a changed load, and a repeat. Before the last, one rank alone takes a new workspace."""
    m, workspace, counts = Model(comm, layout, shape=(6, 8)), sparsetr.Workspace(), []
    x = m.x0[m.own]
    for factor, fresh in (0.95, False), (1 / 0.95, False), (1.0, False), (1.0, is_last(comm)):
        m.b *= factor
        workspace = sparsetr.Workspace() if fresh else workspace
        result = m.solve(x0=x, workspace=workspace, **METHODS[method](m))
        x = result.x
        counts.append(max(result.nfev, result.njev) + result.nhev)
    return {**result, "counts": counts}


def fault(comm, name, kind, call, layout="uneven"):
    """On the last rank, one call of one callback goes wrong."""
    m = Model(comm, layout)
    errors = {
        "evaluation": sparsetr.EvaluationError("the model broke"),
        "exception": ZeroDivisionError("the model broke"),
        "interrupt": KeyboardInterrupt(),
        "unsendable": Unsendable(),
        "stop": StopIteration(),
    }

    def spoil(callback, answer):
        if (callback, m.calls[callback]) != (name, call) or not is_last(comm):
            return answer
        if kind in errors:
            raise errors[kind]
        if kind == "true":
            return True
        return answer * np.nan if kind == "nan" else np.ones(99)

    m.fault = spoil
    return m.solve(callback=m.callback, **METHODS[CALLBACKS[name]](m))


def stop_and_error(comm):
    def callback(x):
        raise ZeroDivisionError("the model broke") if is_last(comm) else StopIteration

    return Model(comm).solve(callback=callback)


def no_time(comm):
    m = Model(comm)
    result = m.solve(hessp=m.hessp, max_time=0 if is_last(comm) else None)
    return {**result, "calls": m.calls}


def lone_callback(comm):
    m, heard = Model(comm), []
    result = m.solve(hessp=m.hessp, callback=(lambda x: heard.append(x)) if is_last(comm) else None)
    return {**result, "heard": len(heard)}


def verbose(comm):
    m = Model(comm)
    return m.solve(hessp=m.hessp, verbose=1)


def bad_input(comm, name):
    m = Model(comm)
    return m.solve(**BAD_INPUT[name][0](m) if is_last(comm) else {})


def differing(comm, name):
    m = Model(comm)
    return m.solve(**{"hessp": m.hessp} | ({name: DIFFERING[name]} if is_last(comm) else {}))


def refused(comm, name):
    m = Model(comm)
    return m.solve(**REFUSED[name](m))


def check(comm, kind):
    m = Model(comm, "first_empty")
    if kind == "wrong":
        m.fault = lambda name, answer: 2 * answer if name == "hessp" and is_last(comm) else answer
    bounds = list(zip(m.lower[m.own], m.upper[m.own], strict=True))
    x = np.linspace(-0.5, 0.5, m.n)[m.own]
    return {"ok": sparsetr.check_derivatives(m.fun, x, jac=m.jac, hessp=m.hessp, bounds=bounds, comm=comm).ok}


def resume(comm, method, layout, disks):
    """Stop after two iterations and go on, perhaps with other slices, perhaps with a folder for each rank."""
    folder = Path(f"{method}-{layout}-{disks}", str(comm.rank) if disks == "local" else "")
    folder.mkdir(parents=True, exist_ok=True)
    m, path = Model(comm), folder / "state.npz"
    m.solve(**METHODS[method](m), maxiter=2, checkpoint=path)
    m = Model(comm, layout)
    result = m.solve(**METHODS[method](m), resume=path, checkpoint=path)
    return {**result, "files": len(list(folder.iterdir()))}


def reductions(comm, method):
    """The solver's own collectives: between successive products, and in each iteration after the first."""
    from mpi4py import MPI

    total, at_products, at_iterations = Counter(), [], []

    class Counting(MPI.Intracomm):
        def Allreduce(self, *arguments):
            total["reductions"] += 1
            return super().Allreduce(*arguments)

        def allgather(self, item):
            total["gathers"] += 1
            return super().allgather(item)

    m = Model(comm)

    def hessp(x, v):
        at_products.append(total["reductions"])
        return m.hessp(x, v)

    def callback(intermediate_result):
        at_iterations.append((total["reductions"], total["gathers"], intermediate_result.cg_niter))

    options = {"preconditioner": method} if method != "jacobi" else METHODS[method](m)
    m.solve(hessp=hessp, callback=callback, comm=Counting(comm), **options)
    return {"products": np.diff(at_products), "iterations": np.diff(at_iterations, axis=0)}


def all_cases(ranks):
    yield from ((solve, *case) for case in SOLVES)
    yield from ((saddle, method) for method in SADDLES)
    yield from ((case,) for case in (mixed_blocks, stop_and_error, no_time, lone_callback, verbose))
    yield from ((fault, name, kind, 2) for name, kind in RECOVERABLE_FAULTS)
    yield from ((fault, name, "exception", call) for name in CALLBACKS for call in (1, 2))
    yield from ((fault, name, "shape", 2) for name in MISSHAPEN)
    yield from ((fault, name, kind, 1) for name in ("fun", "jac") for kind in ("nan", "evaluation"))
    yield from ((fault, "hessp", kind, 2) for kind in ("interrupt", "unsendable"))
    yield fault, "callback", "stop", 2
    yield fault, "callback", "true", 2
    yield from ((sequence, *each) for each in SEQUENCES)
    yield from ((fault, name, "evaluation", 2, "last_empty") for name in ("fun", "jac"))
    yield from ((bad_input, name) for name in BAD_INPUT)
    yield from ((check, kind) for kind in ("right", "wrong"))
    yield from ((resume, method, "uneven", "shared") for method in ("hessp", "gradient"))
    yield from ((reductions, method) for method in ("none", "jacobi", "lowrank"))
    if ranks > 1:
        yield from ((differing, name) for name in DIFFERING)
        yield from ((refused, name) for name in REFUSED)
        yield resume, "hessp", "first_empty", "shared"
        yield resume, "hessp", "uneven", "local"


def main(folder):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    for case, *arguments in all_cases(comm.size):
        name = "-".join(map(str, [case.__name__, *arguments]))
        print(f"rank {comm.rank}: {name}", file=sys.stderr, flush=True)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                outcome = dict(case(comm, *arguments))
            except BaseException as error:
                outcome = {
                    "error": type(error).__name__,
                    "text": str(error),
                    "notes": getattr(error, "__notes__", []),
                    "best": getattr(error, "sparsetr_result", None),
                }
                sys.excepthook(type(error), error, error.__traceback__)
        outcome["printed"] = printed.getvalue()
        (folder / f"{name}.{comm.rank}.pickle").write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
