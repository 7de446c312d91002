"""How many of one unit of time make another."""

DAY_H = 24
HOUR_S = 3600
DAY_S = DAY_H * HOUR_S
MINUTE_MS = 60_000
HOUR_MS = 1000 * HOUR_S
DAY_MS = 1000 * DAY_S
