"""Quadrature, linear solves, root finding and batching. Nothing here knows of charts."""
