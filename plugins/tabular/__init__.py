"""Tables as people save them: delimited text, stamps, zones and units."""
