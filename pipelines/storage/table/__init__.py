"""A folder of Parquet files with one sketch for each key and window; see docs/format.md."""
