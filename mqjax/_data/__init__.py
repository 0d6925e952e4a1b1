"""Reading what a user holds: numbers, levels, tables, ragged series and their labels."""
