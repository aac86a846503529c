"""What the slice views, the light-box and the charts show."""
