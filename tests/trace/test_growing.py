import h5py
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cosim.trace.writer import Growing


@given(st.integers(1, 6), st.integers(0, 9), st.lists(st.integers(0, 14), min_size=1, max_size=6))
def test_hdf5_reads_back_rows_that_came_in_any_portions(chunk_rows, start, portions):
    expected = np.full((start, 3), np.nan)
    with h5py.File("memory", "w", driver="core", backing_store=False) as file:
        growing = Growing(file, "series", expected, chunk_rows)
        for count in portions:
            rows = np.arange(3.0 * count).reshape(count, 3) + 100 * len(expected)
            growing.write(len(expected), rows)
            growing.store()
            expected = np.concatenate((expected, rows))
            if count:
                assert np.array_equal(file["series"][...], expected, equal_nan=True)
