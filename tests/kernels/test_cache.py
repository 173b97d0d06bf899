"""The kernels on disk survive races and damage, and compiling does not lose Ctrl-C."""

import os
import runpy
import signal

import numba
import numpy as np
import pytest

from sparsetr.kernels.compiler import dispatcher

SINGLE, DOUBLE = np.array([1.5, 2.5], "f4"), np.array([3.5, 4.5])


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Returns a kernel as a new process would see it, with a cache that begins empty."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "loops.py").write_text("def total(x):\n    return x[0] + x[1]\n")

    def kernel():
        loop = runpy.run_path(str(source))["total"]
        loop.__module__ = __name__  # numba imports this module when it loads the code.
        return dispatcher(loop, reordered=False, inner=False)

    return kernel


def compilations(kernel):
    """Check the kernel for both types, and return for how many it had to be compiled."""
    assert (kernel(SINGLE), kernel(DOUBLE)) == (4.0, 8.0)
    return sum(kernel.stats.cache_misses.values())


def test_two_signatures_that_are_stored_at_once_are_both_kept(fresh, monkeypatch):
    replace, others = os.replace, [fresh()]

    def overtaken(source, target):
        if others:
            others.pop()(SINGLE)
        replace(source, target)

    monkeypatch.setattr(os, "replace", overtaken)
    fresh()(DOUBLE)
    assert not others and compilations(fresh()) == 0


DAMAGE = {
    "swapped": lambda own, other: other,
    "empty": lambda own, other: b"",
    "truncated": lambda own, other: own[:-50],
    "zeros_in_the_code": lambda own, other: own[:1000] + bytes(500) + own[1500:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_files_are_replaced(fresh, tmp_path, damage):
    assert compilations(fresh()) == 2
    files = list(tmp_path.rglob("*.nbc"))
    contents = [file.read_bytes() for file in files]
    for file, own, other in zip(files, contents, contents[::-1], strict=True):
        file.write_bytes(DAMAGE[damage](own, other))
    assert [compilations(fresh()), compilations(fresh())] == [2, 0]


def test_a_wrong_index_in_numbas_own_format_is_ignored(fresh, tmp_path):
    plain = numba.njit(cache=True)(fresh().py_func)
    assert compilations(plain) == 2
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    assert [compilations(fresh()), compilations(fresh())] == [2, 0]


def test_code_of_another_version_of_the_source_is_not_used(fresh, tmp_path):
    """The two have the same bytecode, which is all that numba's key holds of them."""
    for factor in (1, 10):
        (tmp_path / "loops.py").write_text(f"def total(x):\n    return {factor}.0 * x[0]\n")
        assert fresh()(DOUBLE) == factor * 3.5


def test_a_refused_rename_leaves_the_answer_and_no_file(fresh, tmp_path, monkeypatch):
    def refused(source, target):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "replace", refused)
    assert compilations(fresh()) == 2
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize("hook, stored", [("_object_cache_notify", False), ("_object_cache_getbuffer", True)])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_inside_a_callback_of_llvm_is_raised(fresh, monkeypatch, request, number, hook, stored):
    if stored:
        fresh()(DOUBLE)
    previous = signal.signal(number, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(number, previous))
    kernel = fresh()
    engine = kernel.targetctx.codegen()._engine._ee
    original = getattr(engine, hook)

    def interrupted(*arguments):
        signal.raise_signal(number)
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(engine, hook, interrupted)
        kernel(DOUBLE)
    assert kernel(DOUBLE) == 8.0 and signal.getsignal(number) is signal.default_int_handler
