"""Whole measurements in one call, such as `wtheta`, and the results that they return."""
