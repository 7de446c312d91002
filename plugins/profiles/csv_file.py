"""The `csv` profile."""

import numpy as np

import cosim

from .csv_options import CsvOptions
from .csv_reading import Reading
from .device_names import DeviceNames
from .remembered import remembered


class Csv(cosim.Profile):
    """Measurements in a table: delimited text, a workbook or Parquet, in wide or long form."""

    fixed_loads: tuple[str, ...] = ()

    class Options(CsvOptions):
        pass

    def setup(self) -> None:
        options, run = self.options, self.context
        if options.energy and run.quantity in ("slack", "price"):
            raise cosim.InputError(f"a {run.quantity} is no energy. Remove energy")
        names = DeviceNames(run)
        self._loaded = remembered(self, Reading(options, run, names).load, vars(names))
        self.fixed_loads = self._loaded.fixed_loads
        self.vouches_for_unit = options.scale is not None or options.normalize == "nominal"
        self._nominal = self._nominal_power() if options.normalize == "nominal" else 1.0

    def values(self, time_s: np.ndarray) -> np.ndarray:
        values = np.hstack([series.at(time_s) for series in self._loaded.series]) / self._nominal
        return values[:, 0] if values.shape[1] == 1 else values[:, self._loaded.of_device]

    def _nominal_power(self) -> np.ndarray:
        """For each column, the sum over the devices that it serves."""
        run, of_device = self.context, self._loaded.of_device
        if run.quantity not in ("solar", "load", "load_q"):
            raise cosim.InputError(f"a {run.quantity} has no nominal power. Remove normalize")
        loads, ders, names = run.feeder.loads, run.feeder.ders, (*run.devices, *self.fixed_loads)
        power = {"solar": ders.rating_kva, "load": loads.p_kw, "load_q": loads.q_kvar}[run.quantity]
        by_name = dict(zip((ders if run.quantity == "solar" else loads).names, power, strict=True))
        of_device = np.broadcast_to(of_device, len(names))
        nominal = np.bincount(of_device, [by_name[name] for name in names])
        for device in np.flatnonzero(nominal[of_device] == 0)[:1]:
            raise cosim.InputError(
                f'normalize = "nominal" cannot divide by the nominal power of {names[device]!r}, '
                "which is zero. Give it one in the feeder"
            )
        return nominal
