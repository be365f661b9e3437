"""Analyses of one subject's runs."""
