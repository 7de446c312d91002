"""Tables as people save them.

A file becomes a `Table` in `delimited.read_table`: `files` unpacks and decodes it, `sheets` reads
workbooks and Parquet, and `layout` tells titles, header and units from data. The other modules
interpret columns: as `numbers` with `units` and `missing` values, or as times (`row_times`).
"""
