"""The 28 numbers to which any recording reduces for the scan."""

from dataclasses import dataclass

from pmucal_gpu.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class BiasMap:
    """Equation 21 in affine form: the seven biases at a node are `slope @ d + offset`.

    `d` holds the node's errors in R, X and B, as fractions of the reference.
    """

    slope: Floats
    offset: Floats
    # Of the H that was inverted.
    condition: float
