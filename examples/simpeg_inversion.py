"""A DC resistivity inversion in SimPEG, with sparsetr as its optimiser: find two buried blocks from a surface survey.

Writes simpeg_inversion.png.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from discretize import TensorMesh
from simpeg import data_misfit, maps, regularization
from simpeg.electromagnetics.static import resistivity, utils

import sparsetr

warnings.filterwarnings("ignore", module="pymatsolver")  # It warns at every factorisation by SciPy.

mesh = TensorMesh([[(5, 6, -1.5), (5, 40), (5, 6, 1.5)], [(2.5, 7, -1.5), (2.5, 16)]], origin="CN")
x, z = mesh.cell_centers.T
sources = utils.generate_dcip_sources_line("dipole-dipole", "volt", "2D", [-90, 90], 0.0, 8, 15)
simulation = resistivity.Simulation2DNodal(mesh, survey=resistivity.Survey(sources), rhoMap=maps.ExpMap(mesh), nky=5)

# The model is the logarithm of the resistivity, which is known to lie between 40 and 200 ohm metres.
lower, upper = np.log(40), np.log(200)
m0 = np.full(mesh.n_cells, np.log(100))
truth = m0.copy()
truth[(abs(x + 35) < 20) & (abs(z + 15) < 10)] = lower
truth[(abs(x - 35) < 20) & (abs(z + 15) < 10)] = upper
data = simulation.make_synthetic_data(truth, relative_error=0.02, add_noise=True, random_seed=0)

misfit = data_misfit.L2DataMisfit(data=data, simulation=simulation)
prior = regularization.WeightedLeastSquares(mesh, reference_model=m0, length_scale_x=10, length_scale_y=10)
beta = 0.01
total = misfit + beta * prior


def phi(m):
    simulation.model = None  # Or SimPEG keeps the last model's matrices, for as long as allclose(m, last).
    phi.fields = [simulation.fields(m)]
    return total(m, phi.fields), total.deriv(m, phi.fields)


if __name__ == "__main__":
    result = sparsetr.minimize(
        phi,
        m0,
        jac=True,
        hessp=lambda m, v: total.deriv2(m, v, phi.fields),  # Gauss-Newton products,
        stateful=True,  # which are right only at the model that was last simulated.
        hess_approx=beta * prior.deriv2(m0),
        bounds=(lower, upper),
    )
    print(f"{result.message} ({result.nfev} gradients and {result.nhev} products)")
    print(f"The misfit is {misfit(result.x):.0f}, for {data.nD} data.")

    figure, axes = plt.subplots(2, 1, figsize=(8, 5), layout="constrained")
    for panel, title, model in zip(axes, ("True resistivity", "Recovered"), (truth, result.x), strict=True):
        [colours] = mesh.plot_image(np.exp(model), ax=panel, pcolor_opts={"norm": "log"}, clim=(40, 200))
        panel.plot(*simulation.survey.unique_electrode_locations.T, "kv", clip_on=False)
        panel.set(title=title, xlim=(-100, 100), ylim=(-45, 0), xlabel="m", ylabel="m")
    figure.colorbar(colours, ax=axes, label="ohm metres")
    figure.savefig("simpeg_inversion.png")
