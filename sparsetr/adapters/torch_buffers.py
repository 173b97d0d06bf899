"""The buffers that a PyTorch model changes as it runs, such as the statistics of batch normalisation.

Each evaluation starts from the buffers that were left by the one with the least f, so a rejected point leaves no trace.
A running average over the iterates would describe none of them.
So a normalisation layer takes its statistics from one evaluation alone, as in ``torch.optim.swa_utils.update_bn``.
"""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import inf
from typing import Any

from sparsetr.arrays import Vector, same

# For each module and name, the tensor that is registered there and a copy of its entries.
Contents = dict[tuple[Any, str], tuple[Any, Any]]


@dataclass(frozen=True)
class Snapshot:
    """The buffers after an evaluation."""

    point: Vector
    f: float
    contents: Contents


class Buffers:
    """Those of the given `modules`, and of any others that the first evaluation calls."""

    def __init__(self, torch: Any, modules: Iterable[Any]) -> None:
        self._torch = torch
        self._given = [module for module in modules if isinstance(module, torch.nn.Module)]
        self._modules: set[Any] = set()
        self._original: Contents = {}
        self._latest: Snapshot | None = None
        self._least: Snapshot | None = None
        self._shown: Snapshot | None = None
        self._changing = False

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Surround a call of the objective."""
        with ExitStack() as stack:
            if self._least is None:
                stack.enter_context(self._discovering(stack))
            else:
                self._write(self._least.contents)
                for module in self._modules:
                    self._forget_average(module, stack)
            yield

    def record(self, point: Vector, f: float) -> None:
        """Remember the buffers that an evaluation has left."""
        known = self._original if self._least is None else self._least.contents
        contents = self._read(self._modules, known)
        self._changing |= any(entry is not known.get(key) for key, entry in contents.items())
        self._latest = Snapshot(point, f, contents)
        if self._least is None or -inf < f < self._least.f:
            self._least = self._latest

    def show(self, point: Vector, evaluate: Callable[[Vector], Any]) -> None:
        """Put the buffers as they are after an evaluation at this point. If that is forgotten, `evaluate` again."""
        if not self._changing:
            return
        kept = (self._shown, self._least, self._latest)
        found = next((each for each in kept if each is not None and same(each.point, point)), None)
        if found is None:
            self._shown = self._least  # It is the nearest to be had if the evaluation raises.
            evaluate(point)
        self._shown = found or self._latest
        self.restore()

    def restore(self) -> None:
        """Put the buffers as they were last shown, or else as they were found."""
        self._write(self._original if self._shown is None else self._shown.contents)

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Put the buffers back afterwards as they are now."""
        contents = self._read(self._modules, {})
        try:
            yield
        finally:
            self._write(contents)

    @contextmanager
    def _discovering(self, stack: ExitStack) -> Iterator[None]:
        """Adopt the given modules and those that this thread calls, since a closure does not tell which it uses."""
        torch, thread = self._torch, threading.get_ident()
        is_compiling = getattr(torch.compiler, "is_compiling", None) or torch._utils.is_compiling

        def adopt(root: Any, inputs: Any = None) -> None:
            if is_compiling() or torch._C._are_functorch_transforms_active():  # The tensors are only stand-ins.
                return
            if threading.get_ident() != thread or root in self._modules:
                return
            new = set(root.modules()) - self._modules
            self._modules |= new
            self._original |= self._read(new, {})
            for module in new:
                self._forget_average(module, stack)

        for module in self._given:
            adopt(module)
        with warnings.catch_warnings(), torch.nn.modules.module.register_module_forward_pre_hook(adopt):
            warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global hooks")
            yield

    def _forget_average(self, layer: Any, stack: ExitStack) -> None:
        """See that a normalisation layer has only the statistics of the coming batches when the stack is closed."""
        if getattr(layer, "num_batches_tracked", None) is None or not hasattr(layer, "momentum"):
            return
        if isinstance(layer, self._torch.nn.modules.instancenorm._InstanceNorm):  # It does not count its batches.
            stack.callback(setattr, layer, "momentum", layer.momentum)
            layer.momentum = 1.0
        else:
            before = {name: tensor.detach().clone() for name, tensor in self._dense_buffers(layer)}
            stack.callback(_remove_earlier_batches, layer, before)

    def _dense_buffers(self, module: Any) -> Iterator[tuple[str, Any]]:
        torch = self._torch
        for name, tensor in module.named_buffers(recurse=False):
            if not torch.nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided and not tensor.is_meta:
                yield name, tensor

    def _read(self, modules: Iterable[Any], known: Contents) -> Contents:
        """Copy the dense buffers. One that is as it is in `known` shares that copy."""
        contents = {}
        for module in modules:
            for name, tensor in self._dense_buffers(module):
                entry = known.get((module, name))
                is_same = entry is not None and entry[0] is tensor and tensor.equal(entry[1])
                contents[module, name] = entry if entry and is_same else (tensor, tensor.detach().clone())
        return contents

    def _write(self, contents: Contents) -> None:
        """Write through ``.data``, which autograd does not notice, so that a graph that is kept stays valid."""
        for (module, name), (tensor, entries) in contents.items():
            if getattr(module, name, None) is not tensor:
                setattr(module, name, tensor)
            if tensor.shape != entries.shape:
                tensor.data = entries.clone()
            elif not tensor.equal(entries):
                tensor.data.copy_(entries)


def _remove_earlier_batches(layer: Any, before: dict[str, Any]) -> None:
    """Solve r = w r0 + (1 - w) s for the statistics s of the batches since `before`, and store those as r.

    After k batches with momentum m, the earlier average r0 has the weight w = (1 - m)^k.
    It would be simpler to change the momentum, but compiled code does not allow that.
    """
    earlier, total = int(before["num_batches_tracked"]), int(layer.num_batches_tracked)
    if total <= earlier or layer.momentum == 0:
        return
    weight = earlier / total if layer.momentum is None else (1 - layer.momentum) ** (total - earlier)
    for name in before.keys() & {"running_mean", "running_var"}:
        running = getattr(layer, name).data
        running.sub_(before[name], alpha=weight).div_(1 - weight)
        if name == "running_var":
            running.clamp_(min=0)
