"""What `ARCPO` and `ARCPOCallback` share."""
