"""The method of Zhang et al., and the variants that it is compared with.

Equation numbers are those of the paper's main text. docs/explanation/method.md lists where we
depart from it.
"""
