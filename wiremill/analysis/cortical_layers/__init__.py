"""Cortical layers from the places of somata. Points are x, y, z in nm."""
