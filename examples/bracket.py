"""Design the lightest bracket whose stress stays within a bound, with the mesh as a Fidelity. It needs scikit-fem.

python examples/bracket.py [budget]
"""

import sys

import numpy as np
from skfem import Basis, ElementTriP1, ElementVector, FacetBasis, LinearForm, MeshTri, condense, solve
from skfem.helpers import sym_grad
from skfem.models.elasticity import lame_parameters, linear_elasticity, linear_stress

from flowbo import Fidelity, Study, node

LENGTH, LOAD, MOST_STRESS = 4.0, 0.1, 4.0
MATERIAL = lame_parameters(1e3, 0.3)


@node(
    cost=lambda cells: (cells / 32) ** 2,
    params={"root": (0.4, 1.5), "middle": (0.2, 1.2), "tip": (0.1, 0.8), "cells": Fidelity([4, 12, 32])},
)
def bracket(root, middle, tip, cells):
    """A plate that is clamped at its root and loaded at its tip. `cells` is how many span its height."""
    x, y = (grid := MeshTri.init_tensor(np.linspace(0, LENGTH, 4 * cells + 1), np.linspace(-0.5, 0.5, cells + 1))).p
    mesh = MeshTri(np.array([x, y * np.interp(x, [0, LENGTH / 2, LENGTH], [root, middle, tip])]), grid.t)
    basis = Basis(mesh, ElementVector(ElementTriP1()))
    end = FacetBasis(mesh, basis.elem, facets=mesh.facets_satisfying(lambda at: np.isclose(at[0], LENGTH)))
    force = LinearForm(lambda test, _: -LOAD / tip * test[1]).assemble(end)
    clamped = basis.get_dofs(lambda at: np.isclose(at[0], 0))
    displacement = solve(*condense(linear_elasticity(*MATERIAL).assemble(basis), force, D=clamped))
    (along, shear), (_, across) = linear_stress(*MATERIAL)(sym_grad(basis.interpolate(displacement)))
    von_mises = np.sqrt(along**2 - along * across + across**2 + 3 * shear**2)
    return {"area": LENGTH * (root + 2 * middle + tip) / 4, "stress": von_mises.max()}


if __name__ == "__main__":
    study = Study(
        [bracket],
        direction="minimize",
        objective="bracket.area",
        constraints={"bracket.stress": (None, MOST_STRESS)},
        path="runs/bracket",
    )
    best = study.optimize(budget=float(sys.argv[1]) if sys.argv[1:] else 12)
    print(f"Best configuration: {best.params}")
    print(f"Its area is {best.value:.3f}, and its stress on the finest mesh is {best.metrics['bracket.stress']:.2f}.")
