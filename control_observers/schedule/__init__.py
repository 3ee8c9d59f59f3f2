"""Gain scheduling: designs at some points in, one checked observer or controller out."""
