"""All that we use of zarr beyond its public interface. Without it, zarr's own slower reading takes over."""

from collections.abc import Callable, Coroutine
from typing import Any


def event_loop_runner() -> Callable[[Coroutine[Any, Any, Any]], Any] | None:
    """Return the function that runs a coroutine on zarr's event loop, where its stores have their connections."""
    try:
        from zarr.core.sync import sync
    except ImportError:
        return None
    return sync
