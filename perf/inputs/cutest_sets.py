"""Which of CUTEst's problems are tried in disguise."""

from optiprofiler.problem_libs.s2mpj import s2mpj_select

# The fits of NIST and of Moré, Garbow and Hillstrom, which CUTEst holds as systems of equations.
FITS = """
    ARGAUSS BARDNE BENNETT5 BIGGS6NE BOXBOD BROWNBSNE BROWNDENE CHWIRUT2 DANIWOOD ECKERLE4 ENSO GROWTH GULFNE HAHN1
    HATFLDDNE KOWOSBNE LANCZOS1 LANCZOS2 LANCZOS3 MEYER3NE MGH09 MGH10 MISRA1A MISRA1B MISRA1C MISRA1D NELSON
    OSBORNE1 OSBORNE2 RAT42 RAT43 ROSZMAN1 THURBER YFITNE
"""
# S2MPJ takes too long over a Hessian of these.
SLOW = "CHARDIS0 CHARDIS02 DECONVU DRCAV1LQ DRCAV2LQ DRCAV3LQ FBRAIN2LS HADAMALS HS25 KOEBHELB MAXLIKA MINSURFO SPECAN"


def bounded() -> list[str]:
    """The bound-constrained problems of S2MPJ, the Python translation of CUTEst, at their default sizes."""
    return sorted(s2mpj_select({"ptype": "b", "maxdim": 10**9}))


def bounded_and_fits() -> list[str]:
    return [name for name in bounded() if name not in SLOW.split()] + FITS.split()
