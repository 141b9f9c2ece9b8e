"""References that several analyses cite."""

LATIN_HYPERCUBE = (
    "McKay MD, Beckman RJ, Conover WJ (1979). A comparison of three methods for selecting values of input variables "
    "in the analysis of output from a computer code. Technometrics 21:239–245."
)
NEXT_GENERATION = (
    "van den Driessche P, Watmough J (2002). Reproduction numbers and sub-threshold endemic equilibria for "
    "compartmental models of disease transmission. Mathematical Biosciences 180:29–48."
)
PERIODIC_R0 = (
    "Wang W, Zhao X-Q (2008). Threshold dynamics for compartmental epidemic models in periodic environments. "
    "Journal of Dynamics and Differential Equations 20:699–717."
)
ESDIRK = (
    "Kennedy CA, Carpenter MH (2003). Additive Runge–Kutta schemes for convection–diffusion–reaction equations. "
    "Applied Numerical Mathematics 44:139–181."
)
RODAS = (
    "Steinebach G (2023). Construction of Rosenbrock–Wanner method Rodas5P and numerical benchmarks within the Julia "
    "Differential Equations package. BIT Numerical Mathematics 63:27."
)
TSITOURAS = (
    "Tsitouras C (2011). Runge–Kutta pairs of order 5(4) satisfying only the first column simplifying assumption. "
    "Computers & Mathematics with Applications 62:770–775."
)
