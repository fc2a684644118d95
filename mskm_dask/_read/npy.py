"""NumPy's .npy files, read in place."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._store.sliceable import UNSEEN
from mskm_dask._types import Array


@dataclass(frozen=True)
class NpyFile:
    """A .npy file, mapped anew for each read so that its pages do not pile up in this process."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Array:
        try:
            return np.array(np.load(self.path, mmap_mode="r")[index])
        except FileNotFoundError:
            raise InputError(UNSEEN.format(self.path)) from None
