"""What imitates or calls R: formulas, printing, random streams and rpy2. Importing it never starts R."""

from rcompat.random import RRandom

__all__ = ["RRandom"]
