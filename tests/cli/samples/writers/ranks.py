"""The samples of PETSc."""

import numpy as np
from petsc4py import PETSc

c = np.array([-2.5, 1.25, 0.5, -7, 3e-5, 1234.5])
H = np.diag([4.0, 5, 6, 7, 8, 9]) - 1.5 * (np.eye(6, k=1) + np.eye(6, k=-1)) + 0.25 * np.eye(6)[::-1]
vector, matrix = PETSc.Vec().createMPI(6), PETSc.Mat().createAIJ(6, nnz=(6, 6))
for i in range(*vector.getOwnershipRange()):
    vector[i] = c[i]
    matrix[i, np.flatnonzero(H[i]).tolist()] = H[i][H[i] != 0]
for name, item, styles in (("c", vector, "default matlab index common"), ("H", matrix, "default dense")):
    item.assemble()
    for style in styles.split():
        viewer = PETSc.Viewer().createASCII(f"{name}-petsc-{style}.txt")
        viewer.pushFormat(getattr(viewer.Format, "DEFAULT" if style == "default" else f"ASCII_{style.upper()}"))
        item.view(viewer)
        viewer.destroy()
