"""Running any fit over several devices, or over more series than memory holds."""
