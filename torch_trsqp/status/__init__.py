"""Whether the weights are a solution, and if not, whether there is hope of one."""
