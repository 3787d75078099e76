"""The studies as plain LPs in bus angles, solved by SciPy's HiGHS. They share no code with the package."""
