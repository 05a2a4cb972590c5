"""The parts of a Levenberg-Marquardt step on a sample of the residuals and constraints."""
