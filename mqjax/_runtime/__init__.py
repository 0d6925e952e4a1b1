"""How code runs, apart from what it computes: pytrees, batches, loops, devices and calls to the host."""
