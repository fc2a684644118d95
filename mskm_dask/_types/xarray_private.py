"""All that we use of xarray beyond its public interface. If these parts change, xarray reads its stores unchecked."""

import copy
from collections.abc import Callable
from typing import Any

_WRAPPED = ("_array", "array")  # the attributes in which a lazy wrapper may have the next array


def _inner_name(value: Any) -> str | None:
    """Return the attribute in which one of xarray's lazy wrappers has the next array, or None for anything else."""
    if not type(value).__module__.startswith("xarray."):
        return None
    return next((name for name in _WRAPPED if hasattr(value, name)), None)


def with_stored_array(value: Any, change: Callable[[Any], Any]) -> Any:
    """Return an array with `change` applied to it, or inside copies of any wrappers that xarray has put around it."""
    name = _inner_name(value)
    if name is None:
        return change(value)
    inner = getattr(value, name)
    changed = with_stored_array(inner, change)
    if changed is inner:
        return value
    wrapper = copy.copy(value)
    try:
        setattr(wrapper, name, changed)
    except AttributeError:
        return value
    return wrapper


def with_stored_arrays(data: Any, change: Callable[[Any], Any]) -> Any:
    """Return a Dataset or DataArray with `change` applied to the store of each variable that is not loaded yet."""
    data = data.copy(deep=False)
    variables = [coord.variable for coord in data.coords.values()]
    if hasattr(data, "data_vars"):
        variables += [array.variable for array in data.data_vars.values()]
    else:
        variables.append(data.variable)
    for variable in variables:
        if hasattr(variable, "_data"):
            variable._data = with_stored_array(variable._data, change)
    return data
