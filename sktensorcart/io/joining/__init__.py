"""Bring receivers with different bins and clocks to one grid."""
