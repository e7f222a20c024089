"""Recover a molecule's graph from its Coulomb matrix, which is all that QM7b gives."""

import numpy as np
from rdkit import Chem

ANGSTROM_PER_BOHR = 0.529177
BOND_STRETCH = 1.2  # the longest bond, as a multiple of the sum of the covalent radii


def smiles_from_coulomb(matrix: np.ndarray) -> str:
    """The SMILES of the bonded atoms. Bonds are all written as single; the hydrogen counts imply their orders.

    The matrix has Z^2.4 / 2 on its diagonal, Zi Zj / distance in Bohr elsewhere, and zeros as padding.
    """
    atoms = np.flatnonzero(matrix.diagonal() > 0)
    matrix = matrix[np.ix_(atoms, atoms)]
    charges = np.rint((2 * matrix.diagonal()) ** (1 / 2.4)).astype(int)
    radii = np.array([Chem.GetPeriodicTable().GetRcovalent(charge) for charge in charges.tolist()])
    longest_bond = BOND_STRETCH * np.add.outer(radii, radii) / ANGSTROM_PER_BOHR
    bonded = matrix > np.outer(charges, charges) / longest_bond

    molecule = Chem.RWMol()
    for charge in charges.tolist():
        atom = Chem.Atom(charge)
        atom.SetNoImplicit(True)
        molecule.AddAtom(atom)
    for first, second in np.argwhere(np.triu(bonded, 1)).tolist():
        molecule.AddBond(first, second, Chem.BondType.SINGLE)
    return Chem.MolToSmiles(molecule, allHsExplicit=True)  # without brackets, a reader would add hydrogens
