"""Objects that a program hands over: arrays, frames and xarray objects."""
