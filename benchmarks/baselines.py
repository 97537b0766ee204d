"""What the refined estimate is measured against."""

from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.scan.paper import direct_parameters


@dataclass(frozen=True, eq=False)
class OneEndFit:
    parameters_pu: Floats
    # The complex correction factors of Vs, Vr, Is and Ir.
    factors: Complexes


def direct_formula(phasors_pu: Complexes) -> Floats:
    """The median over frames of equations 7 and 8."""
    return np.median(direct_parameters(phasors_pu), axis=1)


def trusting_sending_end(phasors_pu: Complexes, v_factor: complex = 1, i_factor: complex = 1) -> OneEndFit:
    """Least squares for the line's two-port matrix, with the sending end's factors taken as known."""
    sending = np.column_stack([phasors_pu[0] * v_factor, phasors_pu[2] * i_factor])
    (a, c), (b, d) = np.linalg.lstsq(sending, phasors_pu[[1, 3]].T)[0]
    # A pi line has Vr = W Vs - Z Is and Ir = (W² - 1) / Z Vs - W Is, with W = 1 + ZY/2.
    w = np.sqrt(a * d / (a * d - b * c))
    z = -b * w / a
    return OneEndFit(
        np.array([z.real, z.imag, (2 * (w - 1) / z).imag]), np.array([v_factor, w / a, i_factor, -w / d])
    )
