"""Derivatives of expectations: the pure estimate, Greeks with error bars, and calibration."""
