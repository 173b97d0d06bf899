"""`killed.py MOMENT...` resumes each checkpoint named. `killed.py --kill MOMENT` dies while it writes one.

The kill falls in the third checkpoint, which follows the second iteration.
"""

import io
import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
from mpi.model import Model
from mpi4py import MPI

comm = MPI.COMM_WORLD


def arm(moment):
    """Die half way through the last rank's part, or through rank 0's list of parts, or just after that."""
    savez, unlink, m = np.savez, Path.unlink, Model(comm)

    def third_checkpoint():
        return m.calls["callback"] == 1

    def torn_savez(file, **arrays):
        victim = {"part": "x" in arrays and comm.rank == comm.size - 1, "index": "parts" in arrays}
        if third_checkpoint() and victim.get(moment):
            savez(whole := io.BytesIO(), **arrays)
            file.write(whole.getvalue()[: whole.tell() // 2])
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
        savez(file, **arrays)

    def fatal_unlink(path, **options):
        if third_checkpoint() and moment == "removal" and path.suffix != ".tmp":
            os.kill(os.getpid(), signal.SIGKILL)
        unlink(path, **options)

    np.savez, Path.unlink = torn_savez, fatal_unlink
    Path(moment).mkdir(exist_ok=True)
    m.solve(hessp=m.hessp, callback=m.callback, checkpoint=Path(moment, "state.npz"))


def resume(moment):
    m, path = Model(comm), Path(moment, "state.npz")
    try:
        result = m.solve(hessp=m.hessp, callback=m.callback, resume=path, checkpoint=path)
        return {**result, "resumed_at": result.nit - m.calls["callback"]}
    except ValueError as error:
        return {"error": "ValueError", "text": str(error)}


if sys.argv[1] == "--kill":
    arm(sys.argv[2])
else:
    outcomes = {moment: comm.gather(resume(moment)) for moment in sys.argv[1:]}
    if comm.rank == 0:
        Path("outcomes.pickle").write_bytes(pickle.dumps(outcomes))
