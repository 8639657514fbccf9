"""How programs run: batches, resolution, devices and caches. It knows nothing of charts."""
