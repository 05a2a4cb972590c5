"""The parameters as one flat vector, and the derivatives of one autograd graph."""
