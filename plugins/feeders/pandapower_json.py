"""pandapower's JSON files, read as data.

`pandapower.from_json` imports the modules that a file names, and opens the paths that it names.
Only tables and plain values are taken here.
"""

import json
from pathlib import Path
from typing import Any

import cosim

MAX_BYTES = 200_000_000


def _plain(entry: Any) -> Any:
    """A value in which NumPy's numbers are plain ones, and every other object is None."""
    if isinstance(entry, list):
        return [_plain(item) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "_module" not in entry:
        return {key: _plain(item) for key, item in entry.items()}
    if entry["_module"] == "numpy" and isinstance(entry["_object"], bool | int | float):
        return entry["_object"]
    return None


def _table(entry: dict[str, Any]) -> Any:
    import pandas as pd

    if entry["orient"] != "split":
        return None
    parts = json.loads(entry["_object"])
    index = pd.Index(parts["index"], dtype=None if parts["index"] else "int64")
    table = pd.DataFrame(_plain(parts["data"]), index, parts["columns"], dtype=object)
    for name, dtype in entry.get("dtype", {}).items():
        if name in table and str(dtype).lower().startswith(("float", "int", "uint", "bool")):
            gaps = table[name].isna().any()
            kind = bool if dtype.startswith("bool") else float if gaps or "f" in dtype else int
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
            is_table = isinstance(entry, dict) and entry.get("_class") == "DataFrame"
            if (found := _table(entry) if is_table else _plain(entry)) is not None:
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
