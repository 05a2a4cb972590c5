"""Derivatives of one autograd graph, and what a walk over it reveals."""
