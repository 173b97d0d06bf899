"""An inversion with its uncertainty: where does a pollutant enter a lake, given 60 readings of its concentration?

The concentration y solves -0.02 Laplacian(y) + wind . grad(y) + y = u, and the source u is at least zero.
The objective is a negative log-posterior: the misfit is in units of the noise, and the regulariser is a Gaussian prior.
Its Hessian R goes to the solver as `hess_approx`, from which the workspace then builds the variances.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import sparsetr

SIDE, SENSORS, NOISE = 60, 60, 0.003
h, rng = 1 / SIDE, np.random.default_rng(0)
east, north = np.meshgrid(*[(np.arange(SIDE) + 0.5) * h] * 2)

slope = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(SIDE - 1, SIDE)) / h
laplacian, identity = sparse.kronsum(slope.T @ slope, slope.T @ slope), sparse.eye_array(SIDE**2)
upwind = sparse.kron(sparse.eye_array(SIDE), sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(SIDE, SIDE))) / h
transport = splu(sparse.csc_array(0.02 * laplacian + 0.5 * upwind + identity))
# The prior has a mean of zero, a standard deviation of about 0.4 and a correlation length of about 0.3.
root = identity + 0.01 * laplacian
R = sparse.csr_array(root @ root * h**2 / 0.02)

# The sensors lie in the south alone.
places = rng.choice(np.flatnonzero(north < 0.6), SENSORS, replace=False)
observe = sparse.csr_array(identity)[places] / NOISE
truth = np.exp(-((east - 0.3) ** 2 + (north - 0.35) ** 2) / 0.02) + 0.3
data = observe @ transport.solve(truth.ravel()) + rng.standard_normal(SENSORS)


def value_and_gradient(u):
    misfit = observe @ transport.solve(u) - data
    return (misfit @ misfit + u @ R @ u) / 2, transport.solve(misfit @ observe, "T") + R @ u


def hessp(u, v):
    return transport.solve(observe @ transport.solve(v) @ observe, "T") + R @ v


workspace = sparsetr.Workspace()
given = {"jac": True, "hessp": hessp, "hess_approx": R, "bounds": (0, None)}
result = sparsetr.minimize(value_and_gradient, np.full(SIDE**2, 0.5), workspace=workspace, **given)
deviations, draws = np.sqrt(workspace.variances()), workspace.samples(30, seed=0)
weights = np.full(SIDE**2, h**2)
total_deviation = np.sqrt(weights @ (workspace.inverse_hessian() @ weights))
print(f"The data inform {workspace.rank} directions.")
print(f"The total inflow is {weights @ result.x:.3f} +- {total_deviation:.3f}, and truly {truth.mean():.3f}.")

figure, (answer, spread, section) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for axes, field, title in ((answer, result.x, "The likeliest source"), (spread, deviations, "Its standard deviation")):
    figure.colorbar(axes.pcolormesh(east, north, field.reshape(east.shape)))
    axes.plot(east.ravel()[places], north.ravel()[places], "w.", markersize=4)
    axes.set(title=title, aspect="equal")
line, y = slice(int(0.3 * SIDE), None, SIDE), north[:, 0]
band = result.x[line] + 2 * np.outer([-1, 1], deviations[line])
section.fill_between(y, *band, color="lightsteelblue", label="two standard deviations")
section.plot(y, draws[:, line].T, color="steelblue", linewidth=0.3)
section.plot(y, result.x[line], "navy", label="the answer")
section.plot(y, truth.ravel()[line], "r--", label="the truth")
section.set(title="From south to north, with 30 samples")
section.legend()
figure.savefig("error_bars.png", dpi=75)
