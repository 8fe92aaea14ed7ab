"""Records with named and typed fields, which NumPy keeps in arrays and kernels change in place."""

from typing import ClassVar

import numpy as np

_CODES = {bool: "?", int: "i8", float: "f8", complex: "c16"}


class Struct:
    """A subclass lists the fields, and gets their `dtype`. It is the type of one element of such an array."""

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [(name, _CODES.get(kind) or kind.dtype) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype(fields, align=True)
