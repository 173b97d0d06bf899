"""Running a model file as a module, here and in any worker process that it starts."""

import atexit
import os
import shutil
import sys
import tempfile
import types
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from sparsetr.cli.readers.source import wide_encoding

SPARE_NAME = "__sparsetr_model__"
PROXY = "from sparsetr.cli.importing import load_in_worker\nload_in_worker(globals(), {path!a})\n"


def read_source(path: str) -> str | bytes:
    """Return the text of a Python file. Bytes are left for `compile`, which knows their declared encoding."""
    with open(path, "rb") as file:
        source = file.read()
    encoding = wide_encoding(source)
    return source.decode(encoding) if encoding else source


def import_model(path: str, label: str) -> types.ModuleType:
    """Run a file as ``python FILE`` would, except that its ``if __name__ == "__main__"`` block is skipped."""
    try:
        code = compile(read_source(path), path, "exec", dont_inherit=True)
    except OSError as error:
        raise ValueError(f"{label}: {error.strerror.lower() if error.strerror else error}") from None
    except (SyntaxError, ValueError) as error:
        if getattr(error, "lineno", None):
            raise
        raise ValueError(f"{label} is not Python source: {getattr(error, 'msg', error)}") from None

    # Under its own name, the model can be found by pickle and by its neighbours. It must not hide another module.
    name = os.path.splitext(os.path.basename(path))[0]
    sys.path.insert(0, os.path.dirname(path))
    if not name.isidentifier() or name in sys.modules or getattr(find_spec(name), "origin", path) != path:
        name = SPARE_NAME
    _offer_to_workers(name, path)
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = path
    sys.argv = [path]
    exec(code, vars(module))
    return module


def _offer_to_workers(name: str, path: str) -> None:
    """Put a proxy for the model on `sys.path`, since a worker that is not forked imports the model by its name."""
    with suppress(OSError):  # Most models have no workers, and need no temporary folder.
        folder = tempfile.mkdtemp(prefix="sparsetr-")
        atexit.register(_remove, folder, os.getpid())
        with open(os.path.join(folder, f"{name}.py"), "w", encoding="ascii") as file:
            file.write(PROXY.format(path=path))
        sys.path.insert(0, folder)


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def load_in_worker(namespace: dict[str, Any], path: str) -> None:
    """Fill a proxy with the model. If that fails, every task that uses the model fails with the reason.

    An error at import would kill the worker, and a `multiprocessing.Pool` would wait for its task for ever.
    """
    namespace["__file__"] = path
    before = set(namespace)
    try:
        exec(compile(read_source(path), path, "exec", dont_inherit=True), namespace)
    except (Exception, SystemExit) as error:
        reason = (
            f"a worker process could not load {os.path.basename(path)} ({type(error).__name__}: {error}). "
            "Each worker runs the file's top level, so start them inside problem() or at the first call of fun"
        )
        for name in set(namespace) - before:
            del namespace[name]
        namespace["__getattr__"] = _failing_with(reason).__getattr__


def _failing_with(reason: str) -> Any:
    """Return an object whose attributes can be unpickled as any function, class or instance, and raise when called."""

    class Failing:
        def __call__(self, *arguments: Any, **keywords: Any) -> None:
            caller = sys._getframe(1).f_locals
            # A pool's initializer that failed would be run again and again, so that is left to its first task.
            if caller.get("initializer") is not Failing or {"task", "call_item"} & set(caller):
                raise RuntimeError(reason)

        __init__ = __call__

        def __getattr__(self, name: str) -> type:
            if name.startswith("__"):
                raise AttributeError(name)
            return Failing

    return object.__new__(Failing)
