"""Gaussian mixtures of points."""
