"""Results in the formats that likelihood codes read: SACC and 2pt FITS."""
