"""References that several analyses cite."""

LATIN_HYPERCUBE = (
    "McKay MD, Beckman RJ, Conover WJ (1979). A comparison of three methods for selecting values of input variables "
    "in the analysis of output from a computer code. Technometrics 21:239–245."
)
