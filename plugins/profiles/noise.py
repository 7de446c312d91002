"""A smooth random field on an endless plane, which can be read anywhere, in any order.

It is a sum of layers. Each layer is a square lattice of independent values, joined by a quadratic
B-spline along x and by a quarter turn of sine and cosine along y, which keeps the variance the same
on every line y = constant. A lattice value is a hash of a key and its place, so nothing is stored.
"""

import math

import numpy as np

import cosim

# Lattice values are uniform on ±1/2, and the squared B-spline weights sum to 11/20 on average.
_LAYER_VARIANCE = 1 / 12 * 11 / 20


def field(
    key: float, travel: np.ndarray, places: np.ndarray, sizes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """[travel, place]: the field, of mean 0 and variance 1, at (x + travel, y) for each place.

    `key` is a uniform random number that picks the field. `sizes` are the layers' lattice spacings,
    and `weights` their relative standard deviations.
    """
    scaled = weights / math.sqrt(math.fsum(weights * weights) * _LAYER_VARIANCE)
    travel, places = np.ascontiguousarray(travel, float), np.ascontiguousarray(places, float)
    return _layers(int(key * 2**52), travel, places, sizes, scaled).T


@cosim.compiled
def _hash(key: int, index: int) -> int:
    """Output `index` of the SplitMix64 generator (Steele, Lea and Flood 2014), cut to 52 bits."""
    bits = np.uint64(key) + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)))


@cosim.compiled
def _knot(lanes: tuple[int, int], shares: tuple[float, float], index: int) -> float:
    """The blend of the lattice values at `index` on two neighbouring lines."""
    near = _hash(lanes[0], index) * 2.0**-52 - 0.5
    far = _hash(lanes[1], index) * 2.0**-52 - 0.5
    return shares[0] * near + shares[1] * far


@cosim.compiled
def _layers(
    key: int, travel: np.ndarray, places: np.ndarray, sizes: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    total = np.zeros((len(places), len(travel)))
    for place in range(len(places)):
        for layer in range(len(sizes)):
            layer_key, per_size = _hash(key, layer), 1 / sizes[layer]
            shift = layer_key * 2.0**-52  # so that the layers' lattices do not line up
            x0, y = places[place, 0] * per_size + shift, places[place, 1] * per_size + shift
            lane = math.floor(y)
            lanes = _hash(layer_key, lane), _hash(layer_key, lane + 1)
            turn = (y - lane) * math.pi / 2
            shares = weights[layer] * math.cos(turn), weights[layer] * math.sin(turn)
            cell, a, b, c = -(2**62), 0.0, 0.0, 0.0
            level = slope = bend = 0.0
            for row in range(len(travel)):
                x = x0 + travel[row] * per_size
                if not cell <= x < cell + 1:
                    previous, cell = cell, math.floor(x)
                    if cell != previous + 1:
                        b, c = _knot(lanes, shares, cell), _knot(lanes, shares, cell + 1)
                    a, b, c = b, c, _knot(lanes, shares, cell + 2)
                    level, slope, bend = (a + b) / 2, b - a, (a + c) / 2 - b
                u = x - cell
                total[place, row] += level + u * (slope + u * bend)
    return total
