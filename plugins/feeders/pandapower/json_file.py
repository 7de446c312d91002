"""pandapower's JSON files, read as data.

`pandapower.from_json` imports the modules that a file names, and opens the paths that it names.
Only tables and plain values are taken here.
"""

import json
from pathlib import Path
from typing import Any

import cosim

MAX_BYTES = 200_000_000
_CURVES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_CURVE_FIELDS = ("x_vals", "y_vals", "_x_vals", "_y_vals", "kwargs", "interpolator_kind")
_NUMERIC = ("float", "int", "uint", "bool")


def _plain(entry: Any) -> Any:
    """A value in which NumPy's numbers are plain ones, and every object but a table or a curve is
    None."""
    if isinstance(entry, list):
        return [_plain(item) if isinstance(item, list | dict) else item for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "_module" not in entry:
        return {key: _plain(item) for key, item in entry.items()}
    if entry["_module"] == "numpy" and isinstance(entry["_object"], bool | int | float):
        return entry["_object"]
    if entry["_module"] == "numpy" and entry["_class"] == "array":
        return _plain(entry["_object"])
    if entry.get("_class") == "DataFrame":
        return _table(entry)
    if entry.get("_class") in _CURVES:
        return _curve(entry)
    return None


def _curve(entry: dict[str, Any]) -> Any:
    """pandapower 2 keeps an impedance that depends on the tap as one of these."""
    from pandapower.control.util import characteristic

    saved = entry["_object"]
    saved = _plain(json.loads(saved) if isinstance(saved, str) else saved)
    curve = object.__new__(getattr(characteristic, entry["_class"]))
    defaults = {"kwargs": {}, "interpolator_kind": "interp1d"}
    vars(curve).update({key: saved.get(key, defaults.get(key)) for key in _CURVE_FIELDS})
    curve._interpolator = None
    return curve


def _table(entry: dict[str, Any]) -> Any:
    import pandas as pd

    if entry["orient"] != "split":
        return None
    parts = json.loads(entry["_object"])
    index = pd.Index(parts["index"], dtype=None if parts["index"] else "int64")
    table = pd.DataFrame(_plain(parts["data"]), index, parts["columns"], dtype=object)
    for name, dtype in entry.get("dtype", {}).items():
        if name in table and (dtype := str(dtype).lower()).startswith(_NUMERIC):
            is_float = table[name].isna().any() or dtype.startswith("float")
            kind = "boolean" if dtype.startswith("bool") else float if is_float else int
            table[name] = table[name].astype(kind)
    return table


def load_network(path: Path) -> Any:
    import pandapower

    text = cosim.read_text(path, max_bytes=MAX_BYTES)
    net = pandapower.create_empty_network()
    try:
        saved = json.loads(text)
        if saved["_class"] != "pandapowerNet":
            raise ValueError(saved["_class"])
        entries = saved["_object"]
        net["version"] = entries["version"]
        net["format_version"] = entries.get("format_version", entries["version"])
        for key, entry in entries.items():
            if key.startswith(("_", "res_")) or key.endswith("geodata"):
                continue
            if (found := _plain(entry)) is not None:
                net[key] = found
            elif hasattr(net.get(key), "columns"):
                raise ValueError(f"table {key}")
        # Converting looks inside controllers, of which only the rows are left.
        controllers, net["controller"] = net.controller, net.controller.iloc[:0]
        pandapower.convert_format(net)
        net["controller"] = controllers
    except json.JSONDecodeError as error:
        raise cosim.InputError(
            f"{path}, line {error.lineno}: {error.msg}. Save it again with pandapower.to_json"
        ) from None
    except Exception as error:  # pandas and pandapower raise all kinds on a foreign file.
        raise cosim.InputError(
            f"{path} is not a network that this pandapower reads ({error!r:.200}). "
            "Save it again with pandapower.to_json"
        ) from None
    return net
