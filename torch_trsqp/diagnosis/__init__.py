"""Whether the weights solve a differential equation, which a small loss alone does not show."""
