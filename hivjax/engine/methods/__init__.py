"""The methods that `solver=` can name."""

from hivjax.engine.methods.esdirk5 import ESDIRK5
from hivjax.engine.methods.rodas5p import RODAS5P
from hivjax.engine.methods.tsit5 import TSIT5

METHODS = {method.name: method for method in (TSIT5, RODAS5P, ESDIRK5)}
