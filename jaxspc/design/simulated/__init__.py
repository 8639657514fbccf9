"""Calibration and design by simulation, which serve every chart and process."""
