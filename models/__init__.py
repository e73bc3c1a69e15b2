"""This package holds the statistical models. They work on arrays, and use no trial files, clock or database."""
