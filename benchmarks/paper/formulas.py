"""Small problems as formulas, which evaluate tens of times faster than their S2MPJ translations.

`CUTEST` is every equality problem of Boggs and Tolle, and of Hock and Schittkowski, with up to five
unknowns. BT9 is left out, being HS39. Each is its loss and then its constraints, in S2MPJ's order.
"""

from functools import cache

import numpy as np
import sympy

from ..cutest_problems import Array, Problem

_POWERS = "(c-1)**2 + (d-1)**4 + (e-1)**6"
_CHAIN = "(a-1)**2 + (a-b)**2 + (b-c)**2 + (c-d)**4 + (d-e)**4"
_SQUARES = "(b+c-2)**2 + (d-1)**2 + (e-1)**2"
CUTEST = {
    "BT1": "100*a**2 + 100*b**2 - a - 100, a**2 + b**2 - 1",
    "BT2": "(a-1)**2 + (a-b)**2 + (b-c)**4, a*(1 + b**2) + c**4 - 8.2426407",
    "BT3": f"(a-b)**2 + {_SQUARES}, a + 3*b, c + d - 2*e, b - e",
    "BT4": "a - b + b**3, a + b + c - 1, a**2 + b**2 + c**2 - 25",
    "BT5": "1000 - a**2 - 2*b**2 - c**2 - a*(b+c), 8*a + 14*b + 7*c - 56, a**2 + b**2 + c**2 - 25",
    "BT6": f"(a-1)**2 + (a-b)**2 + {_POWERS}, a**2*d + sin(d-e) - sqrt(8), "
    "b + c**4*b**2 - 8 - sqrt(2)",
    "BT7": "100*(b - a**2)**2 + (a-1)**2, a*b - c**2 - 1, a + b**2 - d**2, a + e**2 - 1/2",
    "BT8": "a**2 + b**2 + c**2, a + b**2 - d**2 - 1, a**2 + b**2 - e**2 - 1",
    "BT11": f"{_CHAIN}, a - e - 2, a + b**2 + c**3 + 2 - sqrt(18), b - c**2 + d + 2 - sqrt(8)",
    "BT12": "a**2/100 + b**2, a + b - c**2 - 25, a**2 + b**2 - d**2 - 25, a - e**2 - 2",
    "HS6": "(1-a)**2, 10*(b - a**2)",
    "HS7": "log(1 + a**2) - b, (1 + a**2)**2 + b**2 - 4",
    "HS9": "sin(pi*a/12) * cos(pi*b/16), 4*a - 3*b",
    "HS26": "(a-b)**2 + (b-c)**4, a*(1 + b**2) + c**4 - 3",
    "HS27": "(1-a)**2/100 + (b - a**2)**2, a + c**2 + 1",
    "HS28": "(a+b)**2 + (b+c)**2, a + 2*b + 3*c - 1",
    "HS39": "-a, b - a**3 - c**2, a**2 - b - d**2",
    "HS40": "-a*b*c*d, a**3 + b**2 - 1, a**2*d - c, d**2 - b",
    "HS42": "(a-1)**2 + (b-2)**2 + (c-3)**2 + (d-4)**2, a - 2, c**2 + d**2 - 2",
    "HS46": f"(a-b)**2 + {_POWERS}, a**2*d + sin(d-e) - 1, b + c**4*d**2 - 2",
    "HS47": "(a-b)**2 + (b-c)**3 + (c-d)**4 + (d-e)**4, a + b**2 + c**3 - 3, b - c**2 + d - 1, "
    "a*e - 1",
    "HS48": "(a-1)**2 + (b-c)**2 + (d-e)**2, a + b + c + d + e - 5, c - 2*(d+e) + 3",
    "HS49": f"(a-b)**2 + {_POWERS}, a + b + c + 4*d - 7, c + 5*e - 6",
    "HS50": "(a-b)**2 + (b-c)**2 + (c-d)**4 + (d-e)**2, a + 2*b + 3*c - 6, b + 2*c + 3*d - 6, "
    "c + 2*d + 3*e - 6",
    "HS51": f"(a-b)**2 + {_SQUARES}, a + 3*b - 4, c + d - 2*e, b - e",
    "HS52": f"(4*a-b)**2 + {_SQUARES}, a + 3*b, c + d - 2*e, b - e",
    "HS61": "4*a**2 + 2*b**2 + 2*c**2 - 33*a + 16*b - 24*c, 3*a - 2*b**2 - 7, 4*a - c**2 - 11",
    "HS77": f"(a-1)**2 + (a-b)**2 + {_POWERS}, a**2*d + sin(d-e) - sqrt(8), "
    "b + c**4*d**2 - 8 - sqrt(2)",
    "HS78": "a*b*c*d*e, a**2 + b**2 + c**2 + d**2 + e**2 - 10, b*c - 5*d*e, a**3 + b**3 + 1",
    "HS79": f"{_CHAIN}, a + b**2 + c**3 - 2 - sqrt(18), b - c**2 + d + 2 - sqrt(8), a*e - 2",
}
SADDLE = "2*a + b**2/2, a**2 + b**2 - 1"  # the paper's, with a saddle point at (1, 0)


class Formula(Problem):
    def __init__(self, text: str, start: Array) -> None:
        rows, unknowns = sympy.Array(sympy.sympify(text)), sympy.symbols("a:e")[: len(start)]
        self.start, self.equalities, self._functions = start, len(rows) - 1, []
        for _ in range(3):
            self._functions.append(sympy.lambdify([unknowns], rows.tolist(), cse=True))
            rows = sympy.derive_by_array(rows, unknowns)
            rows = sympy.permutedims(rows, [*range(1, rows.rank()), 0])

    def derivative(self, order: int, x: Array) -> Array:
        return np.array(self._functions[order](x), float)


@cache
def load(name: str) -> Problem:
    """The "saddle" problem, or any of CUTEst."""
    if name == "saddle":
        return Formula(SADDLE, np.array([1.0, 0.0]))
    return Formula(CUTEST[name], Problem(name).start) if name in CUTEST else Problem(name)
