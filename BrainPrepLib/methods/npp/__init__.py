"""Neural Pre-Processing (He, Wang and Sabuncu, 2023)."""
