"""Errors that several readers raise."""

from collections.abc import Sequence

from mskm_dask._errors import InputError


class Empty(InputError):
    """A file without rows. Beside others it is passed over, if the `names` that it has are theirs."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names
