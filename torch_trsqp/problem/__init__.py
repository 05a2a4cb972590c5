"""The only code that calls the closure or touches parameters.

It hands out values, gradients and products on one flat real vector, averaged over ranks.
"""
