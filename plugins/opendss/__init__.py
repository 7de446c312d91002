"""The OpenDSS reader, the OpenDSS grid, and the `engine` that they share.

`reader` runs a `script` on the engine. It then takes the feeder's `network`, `devices` and `shapes`
from there, checks their `agreement` with the engine, and attaches a `record` of the elements.

`grid` needs no script. Its `rebuilt` plant is a `circuit` made from that record, or from the
admittances of any other feeder. The other grids use `held` to warn of controls that they hold.
"""
