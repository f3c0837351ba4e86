"""Checks and times kfjax on a GPU within eight minutes, with no network and no other package.

Each result is printed as it comes, the most important first. Without a GPU it rehearses on the CPU.
"""
