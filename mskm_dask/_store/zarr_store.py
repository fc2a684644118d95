"""A place as a zarr store, which can check all that it reads against a list of checksums."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store

from mskm_dask._errors import InputError
from mskm_dask._store import checksums
from mskm_dask._store.place import Place


class PlaceStore(Store):
    """Given `expected`, a lost chunk never reads as fill values, nor a chunk of a later run as one of this."""

    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, place: Place, expected: Mapping[str, str] | None = None, *, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.place, self.expected = place, expected

    def with_read_only(self, read_only: bool = False) -> "PlaceStore":
        return PlaceStore(self.place, self.expected, read_only=read_only)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PlaceStore) and (self.place, self.expected) == (other.place, other.expected)

    def __repr__(self) -> str:
        return str(self.place)

    def _read(self, key: str) -> bytes | None:
        if self.expected is None:
            return (self.place / key).read_if_there()
        if key not in self.expected:
            return None
        content = (self.place / key).read_if_there()
        if content is None or checksums.of_bytes(content) != self.expected[key]:
            fault = "is gone" if content is None else "fails its checksum"
            raise InputError(f"{self.place / key} {fault}: the run is damaged, or was replaced since it was opened.")
        return content

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        if byte_range is not None:
            raise InputError(f"{self.place} has sharded arrays, which mskm-dask did not write.")
        content = await asyncio.to_thread(self._read, key)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        if self.expected is not None:
            return key in self.expected
        return await asyncio.to_thread((self.place / key).read_if_there) is not None

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread((self.place / key).write, value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.place / key).remove)

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        names = await asyncio.to_thread(self.place.files) if self.expected is None else [*self.expected]
        for name in names:
            if name.startswith(prefix):
                yield name

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        prefix = f"{prefix.rstrip('/')}/".lstrip("/")
        for entry in sorted({name.removeprefix(prefix).partition("/")[0] async for name in self.list_prefix(prefix)}):
            yield entry

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
