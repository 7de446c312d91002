"""Tables as people save them.

A file becomes a `Table` in `delimited.read_table`:

1. `files` unpacks and decodes it.
2. `text_rows` splits text into rows, and `sheets` reads workbooks and Parquet.
3. `layout` tells titles, header and units from the `body` of data, by what its `cells` look like.

The other modules interpret a table's columns:

- as `numbers`, with their `decimal_mark`, `units`, `missing` values and `remarks`;
- as times. `time_columns` finds them, `time_values` reads them with `stamps` and `dates`, and
  `row_times` puts them on the run's clock with `file_zone`, `zone_names` and `zones`.
"""
