"""All families, and the third of them that is set aside.

Of each kind, the third whose names have the least SHA-256 is set aside. No choice in the method may
rest on those: they are run only to report.
"""

from hashlib import sha256

from . import graded, limited, uniform
from .draws import Draw

KINDS = {"uniform": uniform.FAMILIES, "graded": graded.FAMILIES, "limited": limited.FAMILIES}
FAMILIES = {family.__name__: family for families in KINDS.values() for family in families}
KIND_OF = {family.__name__: kind for kind, families in KINDS.items() for family in families}


def _third(families):
    names = [family.__name__ for family in families]
    return sorted(names, key=lambda name: sha256(name.encode()).digest())[: len(names) // 3]


SET_ASIDE = [name for families in KINDS.values() for name in _third(families)]
TUNING = [name for name in FAMILIES if name not in SET_ASIDE]


def make(family, seed):
    return FAMILIES[family](Draw(family, seed))
