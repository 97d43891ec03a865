"""From users' files and arrays to columns that keep their type, missing values and unit."""
