"""Distributed vectors, operators and factors."""
