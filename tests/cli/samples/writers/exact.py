"""The samples of PETSc's exact formats. Their names tell the width of the integers in the PETSc that runs this."""

import sys
from pathlib import Path

import numpy as np
from petsc4py import PETSc, get_config

c = np.array([-2.5, 1.25, 0.5, -7, 3e-5, 1234.5])
H = np.diag([4.0, 5, 6, 7, 8, 9]) - 1.5 * (np.eye(6, k=1) + np.eye(6, k=-1)) + 0.25 * np.eye(6)[::-1]
bits, Format = 8 * np.dtype(PETSc.IntType).itemsize, PETSc.Viewer.Format


def as_matrix(array):
    matrix = PETSc.Mat().createAIJ(len(array), nnz=(6, 6))
    for i in range(*matrix.getOwnershipRange()):
        matrix[i, np.flatnonzero(array[i]).tolist()] = array[i][array[i] != 0]
    matrix.assemble()
    return matrix


def as_vector(array, name=None):
    vector = PETSc.Vec().createMPI(len(array))
    vector.array[:] = array[slice(*vector.getOwnershipRange())]
    if name:
        vector.setName(name)
    return vector


def write(name, style, *items):
    viewer = PETSc.Viewer().createBinary(name, "w") if name.endswith(".bin") else PETSc.Viewer().createASCII(name)
    viewer.pushFormat(style)
    for item in items:
        item.view(viewer)
    viewer.destroy()


PETSc.Options()["viewer_binary_skip_info"] = True
write(f"both-petsc-{bits}.bin", Format.DEFAULT, as_matrix(H), as_vector(c))
write(f"both-petsc-dense-{bits}.bin", Format.NATIVE, as_vector(c), as_matrix(H).convert("dense"))
if bits == 64:
    sys.exit()

write("H-petsc.bin", Format.DEFAULT, as_matrix(H))
write("c-petsc.bin", Format.DEFAULT, as_vector(c))
write("both-petsc-matlab.txt", Format.ASCII_MATLAB, as_matrix(H), as_vector(c))
write("H-petsc-matlab-dense.txt", Format.ASCII_MATLAB, as_matrix(H).convert("dense"))
indices = PETSc.IS().createGeneral([PETSc.COMM_WORLD.rank])
for name, style in ("several-petsc.bin", Format.DEFAULT), ("several-petsc.txt", Format.ASCII_MATLAB):
    K, M = as_matrix(H), as_matrix(np.diag([1 / 3, 1, 1, 1, 1, 0]))
    K.setName("K")
    M.setName("lumped mass")
    write(name, style, K, *[indices][: name.endswith(".bin")], as_vector(c, "u"), M, as_vector(c / 3, "u"))

# A bar of 60 nodes, which a weak spring holds at each. Six digits do not show the springs rightly.
bar = 100 / 3 * (np.diag([1.0] + [2.0] * 58 + [1.0]) - np.eye(60, k=1) - np.eye(60, k=-1)) + np.eye(60) / 7000
write("bar-petsc-default.txt", Format.DEFAULT, as_matrix(bar))
write("bar-petsc-matlab.txt", Format.ASCII_MATLAB, as_matrix(bar))
write("bar-petsc.bin", Format.DEFAULT, as_matrix(bar))

if PETSc.COMM_WORLD.rank == 0:  # PETSc's own module for these files writes any precision.
    sys.path.append(str(Path(get_config()["PETSC_DIR"], "lib", "petsc", "bin")))
    import PetscBinaryIO as binary
    from scipy.sparse import csr_matrix

    single = binary.PetscBinaryIO(precision="single", indices="32bit", complexscalars=False)
    single.writeBinaryFile("single-petsc.bin", [csr_matrix(H), c.view(binary.Vec)])
    complex_ = binary.PetscBinaryIO(precision="double", indices="32bit", complexscalars=True)
    complex_.writeBinaryFile("complex-petsc.bin", [c.view(binary.Vec)])
