"""Names and small helpers that the writer and the reader of format 1 share."""

from collections.abc import Sequence
from typing import Any

import h5py

FORMAT_VERSION = 1
RUNNING, COMPLETE, FAILED, INTERRUPTED = "running", "complete", "failed", "interrupted"
FINISHED = (COMPLETE, FAILED)
EXTREMES = ("node_v_max_pu", "node_v_min_pu", "phase_loading_max_pu")
"""The datasets of a run that do not lie along time."""


def put(
    group: h5py.Group, name: str, values: Any, units: str, *scales: h5py.Dataset
) -> h5py.Dataset:
    """Write a whole dataset, with a scale on each axis."""
    if isinstance(values, str | Sequence):
        dataset = group.create_dataset(name, data=values, dtype=h5py.string_dtype())
    else:
        dataset = group.create_dataset(name, data=values)
    label(dataset, units, *scales)
    return dataset


def put_scale(group: h5py.Group, name: str, values: Any, units: str = "1") -> h5py.Dataset:
    scale = put(group, name, values, units)
    scale.make_scale(name)
    return scale


def label(dataset: h5py.Dataset, units: str, *scales: h5py.Dataset) -> None:
    dataset.attrs["units"] = units
    for dimension, scale in zip(dataset.dims, scales, strict=False):
        dimension.attach_scale(scale)


def texts(dataset: h5py.Dataset) -> tuple[str, ...]:
    return tuple(dataset.asstr()[()])
